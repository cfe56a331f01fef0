import { ALG, algorithmName, STRONG_HASHES } from "../../tpm/structures/algorithms.ts";
import { CONFINED, hasAttribute, type PublicArea } from "../../tpm/structures/public-area.ts";
import { RSA_EXPONENT } from "../../tpm/structures/public-key.ts";
import type { Check } from "../check.ts";

const RSA_BITS = [2048, 3072, 4096];
const AES_BITS = [128, 192, 256];

export function checkEndorsementKey(area: PublicArea): Check[] {
  return [
    checkStrength("ek.strength", area),
    checkAttributes("ek.attributes", area, "decrypt", "sign"),
    checkCipher(area),
  ];
}

/**
 * An unrestricted key would sign a forged quote, and one that can leave its TPM would sign anywhere.
 * The attributes are only the node's word until credential activation has confirmed them.
 */
export function checkAttestationKey(area: PublicArea): Check[] {
  return [
    checkStrength("ak.strength", area),
    checkAttributes("ak.attributes", area, "sign", "decrypt"),
  ];
}

function checkStrength(name: string, { key, nameAlg }: PublicArea): Check {
  if (!STRONG_HASHES.has(nameAlg)) {
    const detail = `the key is named by ${algorithmName(nameAlg)}, expected sha256 or better`;
    return { name, ok: false, detail };
  }
  if (key.type === "ecc") return { name, ok: true, detail: `the key is on ${key.curve.jwkName}` };
  const exponent = key.exponent || RSA_EXPONENT;
  const expected = `expected 2048, 3072 or 4096 bits and exponent ${RSA_EXPONENT}`;
  return {
    name,
    ok: RSA_BITS.includes(key.bits) && exponent === RSA_EXPONENT,
    detail: `${expected}, got ${key.bits} and ${exponent}`,
  };
}

type Use = "sign" | "decrypt";

function checkAttributes(name: string, area: PublicArea, use: Use, otherUse: Use): Check {
  const missing = [...CONFINED, use].filter((attribute) => !hasAttribute(area, attribute));
  const faults = missing.map((attribute) => `lacks ${attribute}`);
  if (hasAttribute(area, otherUse)) faults.push(`can also ${otherUse}`);
  const detail = `the key ${faults.join(", ") || `is restricted, fixed to its TPM and can only ${use}`}`;
  return { name, ok: faults.length === 0, detail };
}

function checkCipher({ symmetric }: PublicArea): Check {
  const name = "ek.cipher";
  if (!symmetric) return { name, ok: false, detail: "expected AES in CFB mode, got no cipher" };
  const { algorithm, bits, mode } = symmetric;
  const actual = `${algorithmName(algorithm)}-${bits}-${algorithmName(mode)}`;
  const ok = algorithm === ALG.aes && mode === ALG.cfb && AES_BITS.includes(bits);
  return { name, ok, detail: `expected AES in CFB mode, got ${actual}` };
}
