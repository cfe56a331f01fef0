// What a header's JSON may say. Whoever can write the disk can write the header, so this is a list
// of what is allowed: any other cipher, field or flag is refused before a key comes near it.
import * as z from "zod";
import { Failure } from "../base/failure.ts";
import { parse } from "../base/parse.ts";
import { MiB } from "./device.ts";
import { COPY_BYTES } from "./luks-binary.ts";

export const CIPHER = "aes-xts-plain64";
export const SECTOR_BYTES = 4096;
export const DATA_OFFSET = 16 * MiB;

const KEYSLOTS_OFFSET = 2 * COPY_BYTES;
const STRIPES = 4000;
const CIPHER_KEY_BYTES = 64;
const INTEGRITY_KEY_BYTES = 32;

// Wide enough for a keyslot that an operator adds with cryptsetup's defaults, and narrow enough
// that a header cannot exhaust a node's memory or stall its boot.
const MAX_KEYSLOTS = 8;
const MAX_ARGON2_KIB = 1024 * 1024;
const MAX_ARGON2_WORK = 32 * MAX_ARGON2_KIB;
const MAX_PBKDF2_ITERATIONS = 50_000_000;

const id = z.string().regex(/^([12]?\d|3[01])$/, "must be a number from 0 to 31");
const bytes32 = z.string().regex(/^[A-Za-z0-9+/]{43}=$/, "must be 32 bytes in base64");
const decimal = z.string().regex(/^[1-9]\d{0,9}$/, "must be a number");
const iterations = z.int().min(1000).max(MAX_PBKDF2_ITERATIONS);

const argon2id = z
  .strictObject({
    type: z.literal("argon2id"),
    time: z.int().min(1),
    memory: z.int().min(32).max(MAX_ARGON2_KIB, "asks for more than 1 GiB"),
    cpus: z.int().min(1).max(4),
    salt: bytes32,
  })
  .refine((kdf) => kdf.time * kdf.memory <= MAX_ARGON2_WORK, "would take too long");

const pbkdf2 = z.strictObject({
  type: z.literal("pbkdf2"),
  hash: z.literal("sha256"),
  iterations,
  salt: bytes32,
});

const keyslot = z.strictObject({
  type: z.literal("luks2"),
  key_size: z.int(),
  af: z.strictObject({
    type: z.literal("luks1"),
    stripes: z.literal(STRIPES),
    hash: z.literal("sha256"),
  }),
  area: z.strictObject({
    type: z.literal("raw"),
    offset: decimal,
    size: decimal,
    encryption: z.literal(CIPHER),
    key_size: z.literal(CIPHER_KEY_BYTES),
  }),
  kdf: z.discriminatedUnion("type", [argon2id, pbkdf2]),
});

const segment = z.strictObject({
  type: z.literal("crypt"),
  offset: z.literal(String(DATA_OFFSET)),
  size: z.literal("dynamic"),
  iv_tweak: z.literal("0"),
  encryption: z.literal(CIPHER),
  sector_size: z.literal(SECTOR_BYTES),
  integrity: z
    .strictObject({
      type: z.literal("hmac(sha256)"),
      journal_encryption: z.literal("none"),
      journal_integrity: z.literal("none"),
      key_size: z.literal(INTEGRITY_KEY_BYTES).optional(),
    })
    .optional(),
});

const digest = z.strictObject({
  type: z.literal("pbkdf2"),
  keyslots: z.array(id),
  segments: z.tuple([z.literal("0")]),
  hash: z.literal("sha256"),
  iterations,
  salt: bytes32,
  digest: bytes32,
});

const fields = z.strictObject({
  keyslots: z.record(id, keyslot),
  tokens: z.record(id, z.looseObject({ type: z.string(), keyslots: z.array(id) })),
  segments: z.strictObject({ "0": segment }),
  digests: z.strictObject({ "0": digest }),
  config: z.strictObject({
    json_size: z.literal(String(COPY_BYTES - 4096)),
    keyslots_size: z.literal(String(DATA_OFFSET - KEYSLOTS_OFFSET)),
  }),
});

export type Metadata = z.infer<typeof fields>;

const metadataSchema = fields
  .refine(keyslotCountFits, `must have 1 to ${MAX_KEYSLOTS} keyslots`)
  .refine(keySizesFit, "has a keyslot whose key is not of the cipher's size")
  .refine(areasFit, "has keyslot areas that overlap, are misshapen or lie outside the header")
  .refine(digestCoversKeyslots, "has a digest that does not cover exactly its keyslots");

export const RESTORE_THE_HEADER =
  "The disk is left as it is. Find out who changed its header, then restore it from a backup.";

export function checkMetadata(json: unknown, path: string): Metadata {
  const what = `the LUKS header of ${path} is not allowed`;
  if (isBeingReencrypted(json)) {
    const message = `${what}: it is in the middle of a re-encryption`;
    throw new Failure("DISK_HEADER_REFUSED", message, RESTORE_THE_HEADER);
  }
  const origin = { what, code: "DISK_HEADER_REFUSED", next: RESTORE_THE_HEADER } as const;
  return parse(metadataSchema, json, origin);
}

export function hasIntegrity(metadata: Metadata): boolean {
  return metadata.segments[0].integrity !== undefined;
}

export interface Area {
  offset: number;
  size: number;
}

export function keyslotAreas(metadata: Metadata): Area[] {
  return Object.values(metadata.keyslots)
    .map(({ area }) => ({ offset: Number(area.offset), size: Number(area.size) }))
    .toSorted((a, b) => a.offset - b.offset);
}

/** The schema refuses this too, but in terms that do not name the cause. */
function isBeingReencrypted(json: unknown): boolean {
  const requirements = z.object({ mandatory: z.array(z.string()) });
  const { data } = z.object({ config: z.object({ requirements }) }).safeParse(json);
  return data?.config.requirements.mandatory.some((name) => name.includes("reencrypt")) ?? false;
}

function volumeKeyBytes(metadata: Metadata): number {
  return CIPHER_KEY_BYTES + (hasIntegrity(metadata) ? INTEGRITY_KEY_BYTES : 0);
}

function keyslotCountFits({ keyslots }: Metadata): boolean {
  const { length } = Object.keys(keyslots);
  return length >= 1 && length <= MAX_KEYSLOTS;
}

function keySizesFit(metadata: Metadata): boolean {
  const expected = volumeKeyBytes(metadata);
  return Object.values(metadata.keyslots).every((slot) => slot.key_size === expected);
}

function areasFit(metadata: Metadata): boolean {
  const expectedSize = Math.ceil((volumeKeyBytes(metadata) * STRIPES) / 4096) * 4096;
  let free = KEYSLOTS_OFFSET;
  for (const { offset, size } of keyslotAreas(metadata)) {
    if (offset < free || offset % 4096 !== 0 || size !== expectedSize) return false;
    free = offset + size;
  }
  return free <= DATA_OFFSET;
}

function digestCoversKeyslots({ keyslots, digests }: Metadata): boolean {
  return digests[0].keyslots.toSorted().join() === Object.keys(keyslots).toSorted().join();
}
