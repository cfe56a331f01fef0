import { Failure } from "../base/failure.ts";
import { Mutex } from "../base/mutex.ts";
import { pause } from "../base/wait.ts";
import { flushLeftovers } from "./commands/context.ts";
import { openDevice } from "./device-transport.ts";
import { openSocket } from "./socket-transport.ts";
import { DEFAULT_TIMEOUT_MS, Tpm, type TpmSettings } from "./tpm.ts";
import { isBusy, type Transport, unavailable } from "./transport.ts";

const BUSY_PAUSE_MS = 20;
const TCP_ADDRESS = /^tcp:(?:\[(?<ipv6>.+)\]|(?<host>[^:]+)):(?<port>\d{1,5})$/;

const queues = new Map<string, Mutex>();

/** Opens the TPM for one task and closes it after, so that other programs get their turn. */
export function withTpm<Result>(
  settings: TpmSettings,
  task: (tpm: Tpm) => Promise<Result>,
): Promise<Result> {
  const queue = queues.get(settings.address) ?? new Mutex();
  queues.set(settings.address, queue);
  return queue.run(async () => {
    const transport = await openWhenFree(settings);
    const tpm = new Tpm(transport, settings);
    try {
      if (transport.direct) await flushLeftovers(tpm);
      return await task(tpm);
    } catch (error) {
      throw blameTpmForParsing(error);
    } finally {
      await tpm.close();
    }
  });
}

async function openWhenFree(settings: TpmSettings): Promise<Transport> {
  const { address, timeoutMs = DEFAULT_TIMEOUT_MS } = settings;
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    try {
      return await openTransport(address, timeoutMs);
    } catch (error) {
      if (!isBusy(error) || performance.now() > deadline) throw unavailable(address, error);
    }
    await pause(BUSY_PAUSE_MS);
  }
}

function openTransport(address: string, timeoutMs: number): Promise<Transport> {
  if (address.startsWith("/")) return openDevice(address);
  if (/^unix:./.test(address))
    return openSocket({ path: address.slice("unix:".length) }, timeoutMs);
  const tcp = TCP_ADDRESS.exec(address)?.groups;
  if (tcp) return openSocket({ host: tcp.ipv6 ?? tcp.host, port: Number(tcp.port) }, timeoutMs);
  const next = "Give a device such as /dev/tpmrm0, unix:PATH or tcp:HOST:PORT.";
  throw new Failure("USAGE", `${JSON.stringify(address)} is not the address of a TPM`, next);
}

/** The parsers are the verifier's too, but here unreadable bytes are not evidence. */
function blameTpmForParsing(error: unknown): unknown {
  if (!(error instanceof Failure) || !error.code.startsWith("EVIDENCE_")) return error;
  const message = `the TPM gave an unreadable answer: ${error.message}`;
  const next = "Check that the address is that of a TPM 2.0, and that its firmware is current.";
  return new Failure("TPM_COMMAND_FAILED", message, next, { cause: error });
}
