// mdadm and pvcreate work only on block devices, so their marks are written here, as far as
// libblkid reads them.
import { statSync } from "node:fs";
import { crc32 } from "node:zlib";
import { writeAt } from "./disk-image.ts";

/** Metadata 1.2 lies 4 KiB from the start, and 1.0 lies 8 KiB from the end. */
export const raidSuperblock = (version) => (path) => {
  const offset = version === "1.2" ? 4096 : statSync(path).size - 8192;
  const block = Buffer.alloc(256);
  block.writeUInt32LE(0xa92b4efc, 0);
  block.writeUInt32LE(1, 4);
  block.writeBigUInt64LE(BigInt(offset / 512), 144);
  block.writeUInt32LE(0xa92b4efc + 1 + offset / 512, 216);
  writeAt(path, offset, block);
};

export function lvmLabel(path) {
  const sector = Buffer.alloc(512);
  sector.write("LABELONE");
  sector.writeBigUInt64LE(1n, 8);
  sector.writeUInt32LE(32, 20);
  sector.write(`LVM2 001${"u".repeat(32)}`, 24);
  // LVM's CRC has its own start value, and neither of zlib's inversions.
  sector.writeUInt32LE(~crc32(sector.subarray(20), ~0xf597a6cf >>> 0) >>> 0, 16);
  writeAt(path, 512, sector);
}
