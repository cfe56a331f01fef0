// Reads and edits disk images. It shares no code with the product, so that it can check it.
import { createHash } from "node:crypto";
import { closeSync, openSync, readFileSync, readSync, writeSync } from "node:fs";
import { runTool } from "../../lib/base/tool.ts";

export const MiB = 1024 * 1024;
export const COPY = 16384;
export const FAST_KEYSLOT = ["--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000"];

export function readAt(path, offset, length) {
  const bytes = Buffer.alloc(length);
  const descriptor = openSync(path, "r");
  readSync(descriptor, bytes, 0, length, offset);
  closeSync(descriptor);
  return bytes;
}

export function writeAt(path, offset, bytes) {
  const descriptor = openSync(path, "r+");
  writeSync(descriptor, bytes, 0, bytes.length, offset);
  closeSync(descriptor);
}

export function flipBit(path, offset) {
  writeAt(path, offset, Buffer.from([readAt(path, offset, 1)[0] ^ 1]));
}

/** Gives a function that tells whether every byte of the file is still the same. */
export function watchBytes(path) {
  const before = readFileSync(path);
  return () => readFileSync(path).equals(before);
}

export function metadataOf(path, offset = 0) {
  const text = readAt(path, offset + 4096, COPY - 4096).toString();
  return JSON.parse(text.slice(0, text.indexOf("\0")));
}

export const tokenOf = (path) => metadataOf(path).tokens[0];
export const uuidOf = (path) => readAt(path, 168, 36).toString();

/** `edit` changes each copy's JSON or fixed fields in place, or gives the JSON's new text. */
export function editHeader(path, edit, offsets = [0, COPY]) {
  for (const offset of offsets) {
    const [json, bytes] = [metadataOf(path, offset), readAt(path, offset, COPY)];
    const result = edit(json, bytes);
    const isText = typeof result === "string" && result.startsWith("{");
    bytes.fill(0, 4096).write(isText ? result : JSON.stringify(json), 4096);
    bytes.fill(0, 448, 512);
    createHash("sha256").update(bytes).digest().copy(bytes, 448);
    writeAt(path, offset, bytes);
  }
}

/** Runs cryptsetup with `input` as its key. */
export function cryptsetup(args, input = "a passphrase") {
  return runTool("cryptsetup", ["-q", "--key-file=-", ...args], { input });
}

/** Adds a keyslot for a 32-byte key, as an operator would. */
export function addKeyslot(path, key, newKey, options = []) {
  const sizes = ["--keyfile-size=32", "--new-keyfile-size=32"];
  const args = ["luksAddKey", ...FAST_KEYSLOT, ...sizes, ...options, path, "-"];
  return cryptsetup(args, Buffer.concat([key, newKey]));
}
