import { NO_BYTES } from "../base/bytes.ts";
import type { EndorsementKeyKind } from "./endorsement.ts";
import { SHA256_POLICIES, SHA384_POLICIES } from "./endorsement-policy.ts";
import { ALG, type Curve, P256, P384 } from "./structures/algorithms.ts";
import { attributeBits, CONFINED, type PublicArea } from "./structures/public-area.ts";

/** How the TCG EK Credential Profile derives one EK, and where in NV its maker leaves things. */
export interface EndorsementProfile {
  template: PublicArea;
  certificateIndex: number;
  /** Holds a template that replaces the standard one. */
  templateIndex: number;
  nonceIndex?: number;
}

type Key = PublicArea["key"];

const EK_ATTRIBUTES = [...CONFINED, "decrypt", "adminWithPolicy"] as const;

const rsa = (bits: number): Key => ({ type: "rsa", bits, exponent: 0, modulus: NO_BYTES });
const ecc = (curve: Curve): Key => ({ type: "ecc", curve, x: NO_BYTES, y: NO_BYTES });
const aes = (bits: number) => ({ algorithm: ALG.aes, bits, mode: ALG.cfb });

/** A low-range template holds the nonce, filled up with zeros, where the key will be. */
export function withNonce(key: Key, nonce: Buffer): Key {
  if (key.type === "rsa") return { ...key, modulus: Buffer.concat([nonce], key.bits / 8) };
  return { ...key, x: Buffer.concat([nonce], key.curve.size), y: Buffer.alloc(key.curve.size) };
}

function lowRange(certificateIndex: number, key: Key): EndorsementProfile {
  const template = {
    nameAlg: ALG.sha256,
    attributes: attributeBits(EK_ATTRIBUTES),
    authPolicy: SHA256_POLICIES.a,
    symmetric: aes(128),
    key: withNonce(key, NO_BYTES),
  };
  const [nonceIndex, templateIndex] = [certificateIndex + 1, certificateIndex + 2];
  return { template, certificateIndex, nonceIndex, templateIndex };
}

const SUITES = {
  sha256: { nameAlg: ALG.sha256, authPolicy: SHA256_POLICIES.b, symmetric: aes(128) },
  sha384: { nameAlg: ALG.sha384, authPolicy: SHA384_POLICIES.b, symmetric: aes(256) },
};

function highRange(index: number, key: Key, suite: keyof typeof SUITES): EndorsementProfile {
  const attributes = attributeBits([...EK_ATTRIBUTES, "userWithAuth"]);
  const template = { ...SUITES[suite], attributes, key };
  return { template, certificateIndex: index, templateIndex: index + 1 };
}

/** Templates L-1 and H-1, L-2 and H-2, H-3, and H-6. The first of a kind is its usual one. */
export const ENDORSEMENT_PROFILES = {
  "rsa-2048": [lowRange(0x01c00002, rsa(2048)), highRange(0x01c00012, rsa(2048), "sha256")],
  "ecc-p256": [lowRange(0x01c0000a, ecc(P256)), highRange(0x01c00014, ecc(P256), "sha256")],
  "ecc-p384": [highRange(0x01c00016, ecc(P384), "sha384")],
  "rsa-3072": [highRange(0x01c0001c, rsa(3072), "sha384")],
} as const satisfies Record<EndorsementKeyKind, readonly EndorsementProfile[]>;

export function isOfKind({ key }: PublicArea, kind: EndorsementKeyKind): boolean {
  const size = (key: Key) => (key.type === "rsa" ? key.bits : key.curve.jwkName);
  return size(key) === size(ENDORSEMENT_PROFILES[kind][0].template.key);
}
