import { errnoOf, Failure, messageOf } from "../base/failure.ts";

/** Tag, size and code: the start of every command and response. */
export const HEADER_BYTES = 10;
export const MAX_RESPONSE_BYTES = 8192;

/** An open line to a TPM. It carries one command at a time. */
export interface Transport {
  /** No resource manager stands between: what is loaded outlives the connection. */
  readonly direct: boolean;
  exchange(command: Buffer): Promise<Buffer>;
  close(): Promise<void>;
}

const MISSING = "Check that the machine has a TPM 2.0, that it is switched on, and its address.";
const FORBIDDEN = "Run as root, or as a member of the group that owns the TPM (usually tss).";
export const BUSY = "Stop the program that holds the TPM, or share it through /dev/tpmrm0.";

/** What a device that is open elsewhere, and a socket with a full queue, answer. */
export function isBusy(error: unknown): boolean {
  return errnoOf(error) === "EBUSY" || errnoOf(error) === "EAGAIN";
}

export function unavailable(address: string, cause: unknown): Failure {
  if (cause instanceof Failure) return cause;
  const message = `the TPM at ${address} is unavailable: ${messageOf(cause)}`;
  return new Failure("TPM_UNAVAILABLE", message, adviceFor(cause), { cause });
}

function adviceFor(error: unknown): string {
  if (isBusy(error)) return BUSY;
  return errnoOf(error) === "EACCES" || errnoOf(error) === "EPERM" ? FORBIDDEN : MISSING;
}
