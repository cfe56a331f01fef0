import { createHash } from "node:crypto";
import type { Claims } from "./evidence.ts";

/** The register into which a node extends the cluster ID once it has opened its disks. */
export const MARK_PCR = 15;

export const UNMARKED = "00".repeat(32);

/** The register's value after one mark, if nothing else has extended it. */
export function markedValue(clusterId: Buffer): string {
  const event = createHash("sha256").update(clusterId).digest();
  return createHash("sha256").update(UNMARKED, "hex").update(event).digest("hex");
}

/** For a question that releases no disk key: this cluster's own mark then counts as none. */
export function withoutOwnMark(claims: Claims, clusterId: Buffer): Claims {
  if (claims.pcrs.get(MARK_PCR) !== markedValue(clusterId)) return claims;
  return { ...claims, pcrs: new Map(claims.pcrs).set(MARK_PCR, UNMARKED) };
}
