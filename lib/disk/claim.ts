// A header spans many sectors, so a power cut can tear the first one that a disk gets, and leave
// a device that is neither blank nor ours. One sector is written whole or not at all: the agent
// claims a device with its first sector, which the primary header later replaces.

export const CLAIM_BYTES = 512;

export interface Claim {
  /** The fingerprint of the content that the operator gave up, some of which may remain. */
  wipe?: string;
}

export function encodeClaim({ wipe }: Claim): Buffer {
  const sector = Buffer.alloc(CLAIM_BYTES);
  sector.write(`constellation-ts claim v1 ${wipe ? `wipe ${wipe}` : "blank"}\n`);
  return sector;
}

export function decodeClaim(sector: Buffer): Claim | undefined {
  const claim = { wipe: / wipe ([0-9a-f]{64})\n/.exec(sector.toString("latin1"))?.[1] };
  return encodeClaim(claim).equals(sector) ? claim : undefined;
}
