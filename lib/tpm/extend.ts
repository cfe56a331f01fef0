import { pcrEvent } from "./commands/pcr.ts";
import { withTpm } from "./connect.ts";

/** Extends a PCR with the hash of `data`, which may be up to 1024 bytes long. */
export function extendPcr(address: string, index: number, data: Buffer): Promise<void> {
  return withTpm({ address }, (tpm) => pcrEvent(tpm, index, data));
}
