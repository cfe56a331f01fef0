import { createHash } from "node:crypto";
import { ByteWriter } from "../base/bytes.ts";
import { COMMAND } from "./command.ts";
import { flushAfter } from "./commands/context.ts";
import { policyEndorsementSecret, policyOr, startPolicySession } from "./commands/policy.ts";
import type { PublicArea } from "./structures/public-area.ts";
import type { Tpm } from "./tpm.ts";

/** The policy digests of the TCG EK Credential Profile for one hash, under its names for them. */
export interface EndorsementPolicies {
  /** The endorsement hierarchy's password. Low-range keys have this policy. */
  a: Buffer;
  /** A or C. High-range keys have this policy. */
  b: Buffer;
  /** Whatever an NV index delegates to. We never take this branch. */
  c: Buffer;
}

function policies(hash: string, hexA: string, hexC: string): EndorsementPolicies {
  const [a, c] = [Buffer.from(hexA, "hex"), Buffer.from(hexC, "hex")];
  const either = new ByteWriter().bytes(Buffer.alloc(a.length)).u32(COMMAND.PolicyOR);
  return { a, b: createHash(hash).update(either.bytes(a).bytes(c).finish()).digest(), c };
}

export const SHA256_POLICIES = policies(
  "sha256",
  "837197674484b3f81a90cc8d46a5d724fd52d76e06520b64f2a1da1b331469aa",
  "3767e2edd43ff45a3a7e1eaefcef78643dca964632e7aad82c673a30d8633fde",
);

export const SHA384_POLICIES = policies(
  "sha384",
  "8bbf2266537c171cb56e403c4dc1d4b64f432611dc386e6f532050c3278c930e143e8bb1133824ccb431053871c6db53",
  "d6032ce61f2fb3c240eb3cf6a33237ef2b6a16f4293c22b455e261cffd217ad5b4947c2d73e63005eed2dc2b3593d165",
);

const POLICIES = [SHA256_POLICIES, SHA384_POLICIES];

export function hasEndorsementPolicy({ authPolicy }: PublicArea): boolean {
  return POLICIES.some(({ a, b }) => authPolicy.equals(a) || authPolicy.equals(b));
}

/**
 * Runs a task with a session that satisfies the EK's policy. A high-range EK would also take its
 * empty password, but after that a power cut counts towards the dictionary-attack lockout.
 */
export async function withEndorsementPolicy<Result>(
  tpm: Tpm,
  { nameAlg, authPolicy }: PublicArea,
  task: (session: number) => Promise<Result>,
): Promise<Result> {
  const session = await startPolicySession(tpm, nameAlg);
  return flushAfter(tpm, session, async () => {
    await policyEndorsementSecret(tpm, session);
    const highRange = POLICIES.find(({ b }) => authPolicy.equals(b));
    if (highRange) await policyOr(tpm, session, [highRange.a, highRange.c]);
    return task(session);
  });
}
