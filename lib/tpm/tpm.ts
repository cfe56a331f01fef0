import type { ByteReader } from "../base/bytes.ts";
import { Failure } from "../base/failure.ts";
import { pause } from "../base/wait.ts";
import { type Authorization, type Command, encodeCommand, parseResponse } from "./command.ts";
import { asksForResend, failureOf } from "./response-code.ts";
import { BUSY, type Transport, unavailable } from "./transport.ts";

export const DEFAULT_TIMEOUT_MS = 30_000;
/** A discrete TPM can search for RSA primes for minutes. */
const KEY_GENERATION_FACTOR = 10;
const RESEND_PAUSES_MS = [0, 10, 40, 150, 400, 1000, 2000];

export interface TpmSettings {
  /** A device such as `/dev/tpmrm0`, `unix:PATH` or `tcp:HOST:PORT`. */
  address: string;
  ownerAuth?: Buffer;
  endorsementAuth?: Buffer;
  /** How long a busy or silent TPM is waited for. */
  timeoutMs?: number;
}

/** An open TPM. */
export class Tpm {
  readonly owner: Authorization;
  readonly endorsement: Authorization;
  readonly #transport: Transport;
  readonly #address: string;
  readonly #timeoutMs: number;
  /** Once a response is lost, a later one could be taken for it, so nothing more is sent. */
  #broken?: Failure;

  constructor(transport: Transport, settings: TpmSettings) {
    this.owner = { hierarchy: "owner", password: settings.ownerAuth };
    this.endorsement = { hierarchy: "endorsement", password: settings.endorsementAuth };
    this.#transport = transport;
    this.#address = settings.address;
    this.#timeoutMs = settings.timeoutMs ?? DEFAULT_TIMEOUT_MS;
  }

  /** Gives the response's handle, if it has one, and then its parameters. */
  async run(command: Command): Promise<ByteReader> {
    for (let attempt = 0; ; attempt++) {
      const { code, body } = parseResponse(command, await this.#exchange(command));
      if (code === 0) return body;
      const pauseMs = RESEND_PAUSES_MS[attempt];
      if (!asksForResend(code) || pauseMs === undefined) throw failureOf(command, code);
      await pause(pauseMs);
    }
  }

  async close(): Promise<void> {
    const closed = this.#transport.close().catch(() => {});
    // A device closes only when the command that it is stuck in returns.
    if (!this.#broken) await closed;
  }

  async #exchange(command: Command): Promise<Buffer> {
    if (this.#broken) throw this.#broken;
    const bytes = encodeCommand(command);
    const limitMs =
      this.#timeoutMs * (command.name === "CreatePrimary" ? KEY_GENERATION_FACTOR : 1);
    const silence = Promise.withResolvers<never>();
    const timer = setTimeout(() => silence.reject(this.#silent(command, limitMs)), limitMs);
    try {
      return await Promise.race([this.#transport.exchange(bytes), silence.promise]);
    } catch (error) {
      this.#broken = unavailable(this.#address, error);
      throw this.#broken;
    } finally {
      clearTimeout(timer);
    }
  }

  #silent({ name }: Command, limitMs: number): Failure {
    const message = `the TPM at ${this.#address} did not answer TPM2_${name} in ${limitMs / 1000} s`;
    return new Failure("TPM_UNAVAILABLE", message, BUSY);
  }
}
