import { dirname } from "node:path/posix";

const FOLDER_MODE = 0o040755;
const PROGRAM_MODE = 0o100755;

/**
 * An archive in the kernel's initramfs format ("newc") of executable files, by absolute path. It
 * holds no time or owner, so the same files always give the same measurement.
 */
export function cpioArchive(files: Map<string, Buffer>): Buffer {
  const folders = new Set([...files.keys()].flatMap(foldersAbove));
  return Buffer.concat([
    ...[...folders].map((path) => record(`.${path}`, FOLDER_MODE)),
    ...[...files].map(([path, content]) => record(`.${path}`, PROGRAM_MODE, content)),
    record("TRAILER!!!", 0),
  ]);
}

function foldersAbove(path: string): string[] {
  const parent = dirname(path);
  return parent === "/" ? [] : [...foldersAbove(parent), parent];
}

function record(name: string, mode: number, content: Buffer = Buffer.alloc(0)): Buffer {
  // Inode, mode, owner, group, links, time, size, four device numbers, name size, checksum.
  const fields = [0, mode, 0, 0, 1, 0, content.length, 0, 0, 0, 0, name.length + 1, 0];
  const header = fields.map((field) => field.toString(16).padStart(8, "0")).join("");
  return Buffer.concat([padded(Buffer.from(`070701${header}${name}\0`)), padded(content)]);
}

function padded(bytes: Buffer): Buffer {
  return Buffer.concat([bytes], Math.ceil(bytes.length / 4) * 4);
}
