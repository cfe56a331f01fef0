import { ByteReader, ByteWriter } from "../../base/bytes.ts";
import { type Authorization, EMPTY_PASSWORD, HIERARCHY } from "../command.ts";
import { ignoreRejection } from "../response-code.ts";
import type { Tpm } from "../tpm.ts";
import { nvChunkSize } from "./capability.ts";

/** TPMA_NV */
export const NV = {
  platformWrite: 1 << 0,
  platformRead: 1 << 16,
  ownerRead: 1 << 17,
  authRead: 1 << 18,
  noDA: 1 << 25,
  written: 1 << 29,
  platformCreate: 1 << 30,
} as const;

interface NvIndex {
  handle: number;
  attributes: number;
  size: number;
}

/**
 * Gives nothing for an index that is empty or closed to us. An index's own password is tried only
 * if it is exempt from the lockout: once any other has been used, a power cut counts as a guess.
 */
export async function readNv(tpm: Tpm, handle: number): Promise<Buffer | undefined> {
  const index = await readNvPublic(tpm, handle);
  const has = (bits: number) => (index.attributes & bits) === bits;
  if (!has(NV.written) || index.size === 0) return undefined;
  if (has(NV.authRead | NV.noDA)) {
    const data = await readChunks(tpm, index, handle, EMPTY_PASSWORD).catch(ignoreRejection);
    if (data) return data;
  }
  return has(NV.ownerRead) ? readChunks(tpm, index, HIERARCHY.owner, tpm.owner) : undefined;
}

async function readNvPublic(tpm: Tpm, handle: number): Promise<NvIndex> {
  const response = await tpm.run({ name: "NV_ReadPublic", handles: [handle] });
  const reader = new ByteReader(response.sized("nvPublic"), "an NV index's public area");
  reader.u32("nvIndex");
  reader.u16("nameAlg");
  const attributes = reader.u32("attributes");
  reader.sized("authPolicy");
  return { handle, attributes, size: reader.u16("dataSize") };
}

async function readChunks(
  tpm: Tpm,
  index: NvIndex,
  authHandle: number,
  authorization: Authorization,
): Promise<Buffer> {
  const chunkSize = await nvChunkSize(tpm);
  const chunks = [];
  for (let offset = 0; offset < index.size; offset += chunkSize) {
    const response = await tpm.run({
      name: "NV_Read",
      handles: [authHandle, index.handle],
      authorizations: [authorization],
      parameters: new ByteWriter().u16(Math.min(chunkSize, index.size - offset)).u16(offset),
    });
    chunks.push(response.sized("data"));
  }
  return Buffer.concat(chunks);
}
