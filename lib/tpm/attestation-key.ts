import { NO_BYTES } from "../base/bytes.ts";
import { supportsCurve } from "./commands/capability.ts";
import { primaryKey, type ResidentKey } from "./key.ts";
import { ALG, P256 } from "./structures/algorithms.ts";
import { attributeBits, CONFINED, type PublicArea } from "./structures/public-area.ts";
import type { Tpm } from "./tpm.ts";

export type AttestationKeyKind = "ecc" | "rsa";

const COMMON = {
  nameAlg: ALG.sha256,
  // Without noDA, each power cut after a quote would count towards the dictionary-attack lockout.
  attributes: attributeBits([...CONFINED, "sign", "userWithAuth", "noDA"]),
  authPolicy: NO_BYTES,
};

export const ATTESTATION_TEMPLATES: Record<AttestationKeyKind, PublicArea> = {
  ecc: {
    ...COMMON,
    scheme: { algorithm: ALG.ecdsa, hash: ALG.sha256 },
    key: { type: "ecc", curve: P256, x: NO_BYTES, y: NO_BYTES },
  },
  rsa: {
    ...COMMON,
    scheme: { algorithm: ALG.rsassa, hash: ALG.sha256 },
    key: { type: "rsa", bits: 2048, exponent: 0, modulus: NO_BYTES },
  },
};

/** ECC is the default because a TPM derives it, and signs with it, many times faster. */
export async function openAttestationKey(
  tpm: Tpm,
  kind: AttestationKeyKind = "ecc",
): Promise<ResidentKey> {
  const ecc = kind === "ecc" && (await supportsCurve(tpm, P256));
  return primaryKey(tpm, ATTESTATION_TEMPLATES[ecc ? "ecc" : "rsa"]);
}
