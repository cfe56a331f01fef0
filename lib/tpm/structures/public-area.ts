import { ByteReader, ByteWriter, hexNumber } from "../../base/bytes.ts";
import { ALG, algorithmName, CURVES, type Curve } from "./algorithms.ts";

/** TPMA_OBJECT */
export const ATTRIBUTE = {
  fixedTPM: 1 << 1,
  fixedParent: 1 << 4,
  sensitiveDataOrigin: 1 << 5,
  userWithAuth: 1 << 6,
  adminWithPolicy: 1 << 7,
  noDA: 1 << 10,
  restricted: 1 << 16,
  decrypt: 1 << 17,
  sign: 1 << 18,
} as const;

export type Attribute = keyof typeof ATTRIBUTE;

/** A key that was made inside its TPM, cannot leave it, and works only on the TPM's own formats. */
export const CONFINED = ["fixedTPM", "fixedParent", "sensitiveDataOrigin", "restricted"] as const;

export function attributeBits(names: readonly Attribute[]): number {
  return names.reduce((bits, name) => bits | ATTRIBUTE[name], 0);
}

export interface RsaKey {
  type: "rsa";
  bits: number;
  /** Zero stands for 65537. */
  exponent: number;
  modulus: Buffer;
}

export interface EccKey {
  type: "ecc";
  curve: Curve;
  x: Buffer;
  y: Buffer;
}

/** TPMT_PUBLIC of an asymmetric key, or the template for one. */
export interface PublicArea {
  nameAlg: number;
  attributes: number;
  authPolicy: Buffer;
  symmetric?: { algorithm: number; bits: number; mode: number };
  scheme?: { algorithm: number; hash: number };
  key: RsaKey | EccKey;
}

/** The schemes whose only detail is a hash. */
const SCHEMES: readonly number[] = [ALG.rsassa, ALG.rsapss, ALG.oaep, ALG.ecdsa, ALG.ecdh];

export function parsePublicArea(bytes: Buffer, what: string): PublicArea {
  const reader = new ByteReader(bytes, what);
  const type = reader.u16("type");
  if (type !== ALG.rsa && type !== ALG.ecc) {
    throw reader.malformed(`its type is ${algorithmName(type)}, not rsa or ecc`);
  }
  const area = {
    nameAlg: reader.u16("nameAlg"),
    attributes: reader.u32("objectAttributes"),
    authPolicy: reader.sized("authPolicy"),
    symmetric: readSymmetric(reader),
    scheme: readScheme(reader),
    key: type === ALG.rsa ? readRsaKey(reader) : readEccKey(reader),
  };
  reader.end();
  return area;
}

function readSymmetric(reader: ByteReader): PublicArea["symmetric"] {
  const algorithm = reader.u16("symmetric");
  if (algorithm === ALG.null) return undefined;
  return { algorithm, bits: reader.u16("symmetric.keyBits"), mode: reader.u16("symmetric.mode") };
}

function readScheme(reader: ByteReader): PublicArea["scheme"] {
  const algorithm = reader.u16("scheme");
  if (algorithm === ALG.null) return undefined;
  if (!SCHEMES.includes(algorithm)) {
    throw reader.malformed(`scheme ${algorithmName(algorithm)} is not supported`);
  }
  return { algorithm, hash: reader.u16("scheme.hashAlg") };
}

function readRsaKey(reader: ByteReader): RsaKey {
  return {
    type: "rsa",
    bits: reader.u16("keyBits"),
    exponent: reader.u32("exponent"),
    modulus: reader.sized("modulus"),
  };
}

function readEccKey(reader: ByteReader): EccKey {
  const id = reader.u16("curveID");
  const curve = CURVES.find((known) => known.id === id);
  if (!curve) throw reader.malformed(`curve ${hexNumber(id)} is not supported`);
  if (reader.u16("kdf") !== ALG.null) throw reader.malformed("its kdf is not null");
  return { type: "ecc", curve, x: reader.sized("x"), y: reader.sized("y") };
}

export function encodePublicArea(area: PublicArea): Buffer {
  const { symmetric, scheme, key } = area;
  const writer = new ByteWriter().u16(ALG[key.type]).u16(area.nameAlg);
  writer.u32(area.attributes).sized(area.authPolicy);
  writer.u16(symmetric?.algorithm ?? ALG.null);
  if (symmetric) writer.u16(symmetric.bits).u16(symmetric.mode);
  writer.u16(scheme?.algorithm ?? ALG.null);
  if (scheme) writer.u16(scheme.hash);
  if (key.type === "rsa") writer.u16(key.bits).u32(key.exponent).sized(key.modulus);
  else writer.u16(key.curve.id).u16(ALG.null).sized(key.x).sized(key.y);
  return writer.finish();
}

export function hasAttribute(area: PublicArea, name: Attribute): boolean {
  return (area.attributes & ATTRIBUTE[name]) !== 0;
}
