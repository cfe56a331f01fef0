// A header spans many sectors, so a power cut can tear the first one that a disk gets, and leave
// a device that is neither blank nor ours. One sector is written whole or not at all: the agent
// claims a device with its first sector, which the primary header later replaces.

export const CLAIM_BYTES = 512;

/** "wipe" means that the operator gave up the device's old content, some of which may remain. */
export type Claim = "blank" | "wipe";

export function encodeClaim(claim: Claim): Buffer {
  const sector = Buffer.alloc(CLAIM_BYTES);
  sector.write(`constellation-ts claim v1 ${claim}\n`);
  return sector;
}

export function decodeClaim(sector: Buffer): Claim | undefined {
  return (["blank", "wipe"] as const).find((claim) => encodeClaim(claim).equals(sector));
}
