// The two header copies at the start of a LUKS2 device (LUKS2 On-Disk Format Specification, 2.1).
import { createHash, randomBytes } from "node:crypto";
import { Failure } from "../base/failure.ts";

export const COPY_BYTES = 16 * 1024;
const JSON_OFFSET = 4096;

export type Position = "primary" | "secondary";

export const OFFSETS: Record<Position, number> = { primary: 0, secondary: COPY_BYTES };

const MAGIC: Record<Position, Buffer> = {
  primary: Buffer.from("LUKS\xba\xbe\x00\x02", "latin1"),
  secondary: Buffer.from("SKUL\xba\xbe\x00\x02", "latin1"),
};

const FIELD = {
  version: 6,
  size: 8,
  sequence: 16,
  hash: 72,
  salt: 104,
  uuid: 168,
  offset: 256,
  checksum: 448,
};
const SALT_BYTES = 64;
const UUID_BYTES = 40;
const CHECKSUM_BYTES = 64;

/** One copy whose checksum holds. Anyone can compute that checksum, so all of it is untrusted. */
export interface HeaderCopy {
  uuid: string;
  /** Goes up with each change. The copy with the higher number is the current one. */
  sequence: bigint;
  /** The fixed fields as they were read, which keeps a label that an operator has set. */
  fixedFields: Buffer;
  json: unknown;
  jsonText: string;
}

export function decodeCopy(bytes: Buffer, position: Position): HeaderCopy | undefined {
  const intact =
    bytes.subarray(0, MAGIC[position].length).equals(MAGIC[position]) &&
    bytes.readBigUInt64BE(FIELD.size) === BigInt(COPY_BYTES) &&
    bytes.readBigUInt64BE(FIELD.offset) === BigInt(OFFSETS[position]) &&
    textOf(bytes.subarray(FIELD.hash, FIELD.salt)) === "sha256" &&
    checksumOf(bytes).equals(bytes.subarray(FIELD.checksum, FIELD.checksum + 32));
  if (!intact) return undefined;
  const jsonText = textOf(bytes.subarray(JSON_OFFSET));
  try {
    return {
      uuid: textOf(bytes.subarray(FIELD.uuid, FIELD.uuid + UUID_BYTES)),
      sequence: bytes.readBigUInt64BE(FIELD.sequence),
      fixedFields: bytes.subarray(0, FIELD.checksum),
      json: JSON.parse(jsonText),
      jsonText,
    };
  } catch {
    return undefined;
  }
}

/** Names the kind of LUKS header that starts with these bytes, if it is not the kind read here. */
export function otherLayout(bytes: Buffer): string | undefined {
  if (bytes.compare(MAGIC.primary, 0, FIELD.version, 0, FIELD.version) !== 0) return undefined;
  if (bytes.readUInt16BE(FIELD.version) === 1) return "a LUKS1 header";
  const isLarger = bytes.readBigUInt64BE(FIELD.size) > COPY_BYTES;
  return isLarger ? "a LUKS2 header with a larger metadata area" : undefined;
}

export function encodeCopy(
  copy: Omit<HeaderCopy, "uuid" | "jsonText">,
  position: Position,
): Buffer {
  const json = Buffer.from(JSON.stringify(copy.json));
  if (json.length >= COPY_BYTES - JSON_OFFSET) {
    const next = "Remove a keyslot or a token that you have added to it.";
    throw new Failure("DISK_HEADER_REFUSED", "the header has no room left", next);
  }
  const bytes = Buffer.alloc(COPY_BYTES);
  bytes.set(copy.fixedFields);
  bytes.set(MAGIC[position]);
  bytes.writeBigUInt64BE(copy.sequence, FIELD.sequence);
  bytes.set(randomBytes(SALT_BYTES), FIELD.salt);
  bytes.writeBigUInt64BE(BigInt(OFFSETS[position]), FIELD.offset);
  bytes.set(json, JSON_OFFSET);
  bytes.set(checksumOf(bytes), FIELD.checksum);
  return bytes;
}

function checksumOf(bytes: Buffer): Buffer {
  return createHash("sha256")
    .update(bytes.subarray(0, FIELD.checksum))
    .update(Buffer.alloc(CHECKSUM_BYTES))
    .update(bytes.subarray(FIELD.checksum + CHECKSUM_BYTES))
    .digest();
}

function textOf(bytes: Buffer): string {
  const end = bytes.indexOf(0);
  return bytes.toString("utf8", 0, end < 0 ? bytes.length : end);
}
