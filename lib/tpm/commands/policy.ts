import { randomBytes } from "node:crypto";
import { ByteWriter, NO_BYTES } from "../../base/bytes.ts";
import { HIERARCHY } from "../command.ts";
import { ALG } from "../structures/algorithms.ts";
import type { Tpm } from "../tpm.ts";

const SE_POLICY = 1;
const NONCE_BYTES = 16;

/** Starts an unbound, unsalted policy session. */
export async function startPolicySession(tpm: Tpm, hash: number): Promise<number> {
  const [salt, symmetric] = [NO_BYTES, ALG.null];
  const parameters = new ByteWriter().sized(randomBytes(NONCE_BYTES)).sized(salt);
  const response = await tpm.run({
    name: "StartAuthSession",
    handles: [HIERARCHY.null, HIERARCHY.null],
    parameters: parameters.u8(SE_POLICY).u16(symmetric).u16(hash),
    returnsHandle: true,
  });
  return response.u32("sessionHandle");
}

/** Proves to the session that the caller knows the endorsement hierarchy's password. */
export async function policyEndorsementSecret(tpm: Tpm, session: number): Promise<void> {
  await tpm.run({
    name: "PolicySecret",
    handles: [HIERARCHY.endorsement, session],
    authorizations: [tpm.endorsement],
    // No nonceTPM, cpHashA, policyRef or expiration.
    parameters: new ByteWriter().sized(NO_BYTES).sized(NO_BYTES).sized(NO_BYTES).u32(0),
  });
}

export async function policyOr(tpm: Tpm, session: number, branches: Buffer[]): Promise<void> {
  const parameters = new ByteWriter().u32(branches.length);
  for (const branch of branches) parameters.sized(branch);
  await tpm.run({ name: "PolicyOR", handles: [session], parameters });
}
