import type { Challenge, Evidence } from "../attestation/evidence.ts";

/** A node's root of trust, as the agent uses it. */
export interface EvidenceSource {
  readonly identity: string;
  /** Which of the hardware's keys gives the identity. A disk's token records it. */
  readonly keyKind: string;
  /** Evidence that holds for this nonce alone. */
  collect(nonce: Buffer): Promise<Evidence>;
  answer(challenge: Challenge, nonce: Buffer): Promise<Buffer>;
  /** The register that `mark` extends, in lower-case hex. */
  readMark(): Promise<string>;
  /** Records in the hardware, until the next boot, that this node has had its keys. */
  mark(clusterId: Buffer): Promise<void>;
}
