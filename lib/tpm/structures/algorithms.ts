import { hexNumber } from "../../base/bytes.ts";

/** TPM_ALG_ID */
export const ALG = {
  rsa: 0x01,
  sha1: 0x04,
  aes: 0x06,
  sha256: 0x0b,
  sha384: 0x0c,
  sha512: 0x0d,
  null: 0x10,
  rsassa: 0x14,
  rsapss: 0x16,
  oaep: 0x17,
  ecdsa: 0x18,
  ecdh: 0x19,
  ecc: 0x23,
  cfb: 0x43,
} as const;

export function algorithmName(id: number): string {
  return Object.entries(ALG).find(([, known]) => known === id)?.[0] ?? hexNumber(id);
}

export interface Hash {
  /** As `node:crypto` names it. */
  name: string;
  size: number;
}

export const SHA256: Hash = { name: "sha256", size: 32 };

/** The hashes that are strong enough to rely on, by TPM_ALG_ID. SHA-1 is not among them. */
export const STRONG_HASHES: ReadonlyMap<number, Hash> = new Map([
  [ALG.sha256, SHA256],
  [ALG.sha384, { name: "sha384", size: 48 }],
  [ALG.sha512, { name: "sha512", size: 64 }],
]);

export interface Curve {
  /** TPM_ECC_CURVE */
  id: number;
  jwkName: string;
  opensslName: string;
  /** Of one coordinate. */
  size: number;
}

export const P256: Curve = { id: 3, jwkName: "P-256", opensslName: "prime256v1", size: 32 };
export const P384: Curve = { id: 4, jwkName: "P-384", opensslName: "secp384r1", size: 48 };
const P521: Curve = { id: 5, jwkName: "P-521", opensslName: "secp521r1", size: 66 };

export const CURVES: readonly Curve[] = [P256, P384, P521];
