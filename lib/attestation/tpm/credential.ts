import {
  constants,
  createCipheriv,
  createECDH,
  createHash,
  createHmac,
  type KeyObject,
  publicEncrypt,
  randomBytes,
} from "node:crypto";
import { ByteWriter, malformed, NO_BYTES, padStart } from "../../base/bytes.ts";
import { type Hash, STRONG_HASHES } from "../../tpm/structures/algorithms.ts";
import type { EccKey } from "../../tpm/structures/public-area.ts";
import type { TpmKey } from "../../tpm/structures/public-key.ts";
import type { ActivationChallenge } from "../evidence.ts";

const IDENTITY_LABEL = Buffer.from("IDENTITY\0");
const UNCOMPRESSED_POINT = Buffer.of(4);
/** Each key encrypts one message, so the specification fixes the IV. */
const ZERO_IV = Buffer.alloc(16);

/**
 * TPM2_MakeCredential in software (TPM 2.0 Library, part 1, "Credential Protection"). The TPM that
 * holds the EK unwraps the secret only while it also holds a key with exactly the AK's public area.
 */
export function makeCredential(ek: TpmKey, ak: TpmKey, secret: Buffer): ActivationChallenge {
  const { key, symmetric } = ek.area;
  if (!symmetric) throw malformed("the endorsement key names no cipher");
  const hash = nameHash(ek);
  const name = nameOf(ak);
  const { seed, encryptedSeed } =
    key.type === "rsa" ? rsaSeed(ek.publicKey, hash) : eccSeed(key, hash);

  const cipherKey = kdfA(hash, seed, "STORAGE", name, symmetric.bits);
  const cipher = createCipheriv(`aes-${symmetric.bits}-cfb`, cipherKey, ZERO_IV);
  const plaintext = new ByteWriter().sized(secret).finish();
  const ciphertext = Buffer.concat([cipher.update(plaintext), cipher.final()]);

  const macKey = kdfA(hash, seed, "INTEGRITY", NO_BYTES, hash.size * 8);
  const mac = createHmac(hash.name, macKey).update(ciphertext).update(name).digest();
  const credential = new ByteWriter().sized(mac).bytes(ciphertext).finish();
  return { type: "activation", credential, encryptedSeed };
}

/** The node never returns the secret, so it unwraps nothing for others, and an answer is of use once. */
export function activationAnswer(secret: Buffer, nonce: Buffer): Buffer {
  return createHmac("sha256", secret).update(nonce).digest();
}

function nameHash({ area }: TpmKey): Hash {
  const hash = STRONG_HASHES.get(area.nameAlg);
  if (!hash) throw malformed("a key is named by a weak or unknown hash");
  return hash;
}

function nameOf(key: TpmKey): Buffer {
  const digest = createHash(nameHash(key).name).update(key.bytes).digest();
  return new ByteWriter().u16(key.area.nameAlg).bytes(digest).finish();
}

function rsaSeed(key: KeyObject, hash: Hash) {
  const seed = randomBytes(hash.size);
  const padding = constants.RSA_PKCS1_OAEP_PADDING;
  const oaep = { key, padding, oaepHash: hash.name, oaepLabel: IDENTITY_LABEL };
  return { seed, encryptedSeed: publicEncrypt(oaep, seed) };
}

function eccSeed({ curve, x, y }: EccKey, hash: Hash) {
  const ephemeral = createECDH(curve.opensslName);
  const ours = ephemeral.generateKeys().subarray(UNCOMPRESSED_POINT.length);
  const [ourX, ourY] = [ours.subarray(0, curve.size), ours.subarray(curve.size)];
  const theirs = [UNCOMPRESSED_POINT, padStart(x, curve.size), padStart(y, curve.size)];
  const shared = ephemeral.computeSecret(Buffer.concat(theirs));
  const encryptedSeed = new ByteWriter().sized(ourX).sized(ourY).finish();
  return { seed: kdfE(hash, shared, ourX, x), encryptedSeed };
}

// No output here is longer than one digest, so both derivations need only their first round.
const FIRST_ROUND = 1;

/** KDFa: SP 800-108 in counter mode. */
function kdfA(hash: Hash, seed: Buffer, label: string, context: Buffer, bits: number): Buffer {
  const input = new ByteWriter().u32(FIRST_ROUND).bytes(Buffer.from(`${label}\0`));
  const mac = createHmac(hash.name, seed).update(input.bytes(context).u32(bits).finish());
  return mac.digest().subarray(0, bits / 8);
}

/** KDFe: the one-step derivation of SP 800-56A. */
function kdfE(hash: Hash, shared: Buffer, ourX: Buffer, theirX: Buffer): Buffer {
  const input = new ByteWriter().u32(FIRST_ROUND).bytes(shared).bytes(IDENTITY_LABEL);
  return createHash(hash.name).update(input.bytes(ourX).bytes(theirX).finish()).digest();
}
