import { readFile, rm, stat } from "node:fs/promises";
import { runTool } from "../../../lib/base/tool.ts";

const BLOCK_SIZE = 4096;

export interface Verity {
  rootHash: string;
  /** The file system's length in blocks of 4096 bytes. The hash tree follows it. */
  dataBlocks: number;
}

/** Packs a folder as squashfs and appends its hash tree. The same files give the same hash. */
export async function sealRoot(
  folder: string,
  file: string,
  signal?: AbortSignal,
): Promise<Verity> {
  // An emulated processor unpacks LZ4 faster than it could hash the bytes that this saves.
  const compression = ["-comp", "lz4"];
  const reproducible = ["-all-root", "-no-xattrs", "-all-time", "0", "-mkfs-time", "0"];
  await runTool("mksquashfs", [folder, file, ...compression, ...reproducible, "-no-progress"], {
    signal,
  });
  const { size } = await stat(file);
  const dataBlocks = size / BLOCK_SIZE;
  const hashFile = `${file}.hash`;
  const layout = ["--no-superblock", `--data-blocks=${dataBlocks}`, `--hash-offset=${size}`];
  const hashing = ["--hash=sha256", "--salt=-", `--root-hash-file=${hashFile}`];
  await runTool("veritysetup", ["format", file, file, ...layout, ...hashing], { signal });
  const rootHash = (await readFile(hashFile, "utf8")).trim();
  await rm(hashFile);
  return { rootHash, dataBlocks };
}
