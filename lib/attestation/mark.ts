import { createHash } from "node:crypto";

/** The register into which a node extends the cluster ID once it has opened its disks. */
export const MARK_PCR = 15;

export const UNMARKED = "00".repeat(32);

/** The register's value after one mark, if nothing else has extended it. */
export function markedValue(clusterId: Buffer): string {
  const event = createHash("sha256").update(clusterId).digest();
  return createHash("sha256").update(UNMARKED, "hex").update(event).digest("hex");
}
