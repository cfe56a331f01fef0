import { globSync } from "node:fs";
import { readdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { zstdDecompressSync } from "node:zlib";
import { runTool } from "../../../lib/base/tool.ts";
import { unsupportedHost } from "./host.ts";

/** Any of these may be built into a distribution's kernel instead. */
export const MODULES = {
  /** The initrd loads these. */
  boot: ["virtio_pci", "virtio_blk", "virtio_net", "virtio_rng", "dm_verity", "squashfs"],
  /** The kernel loads these from the root when they are first needed. */
  onDemand: [
    ["dm_crypt", "dm_integrity", "loop", "ext4", "xfs"],
    ["authenc", "xts", "ecb", "aesni_intel", "algif_aead", "algif_hash", "algif_skcipher"],
  ].flat(),
};

/** Moves the kernel out of the tree, and leaves only the modules that a node uses, unpacked. */
export async function extractKernel(tree: string, destination: string): Promise<void> {
  const version = await kernelVersion(tree);
  requireMeasuredCommandLine(version);
  await rename(join(tree, `boot/vmlinuz-${version}`), destination);
  await runTool("depmod", ["--basedir", tree, version]);
  const used = await moduleFiles(tree, [...MODULES.boot, ...MODULES.onDemand]);
  for (const name of globSync("lib/modules/*/**/*.ko{,.xz,.zst}", { cwd: tree })) {
    const path = join(tree, name);
    await (used.includes(path) ? decompress(path) : rm(path));
  }
  await runTool("depmod", ["--basedir", tree, version]);
}

/** The files of the modules and of those they depend on, in the order in which they load. */
export async function moduleFiles(tree: string, modules: string[]): Promise<string[]> {
  const kernel = ["--dirname", tree, "--set-version", await kernelVersion(tree)];
  const query = ["--config", "/dev/null", "--show-depends", "--all", ...modules];
  const { stdout } = await runTool("modprobe", [...kernel, ...query]);
  return [...new Set(stdout.match(/(?<=^insmod ).*\.ko(\.\w+)?/gm))];
}

async function kernelVersion(tree: string): Promise<string> {
  const [version = ""] = await readdir(join(tree, "lib/modules"));
  return version;
}

/** Since 6.1 the EFI stub extends PCR 9 with the command line, which holds the root hash. */
function requireMeasuredCommandLine(version: string): void {
  if (version.localeCompare("6.1", "en", { numeric: true }) >= 0) return;
  throw unsupportedHost(`this release's kernel, ${version}, does not measure its command line`);
}

async function decompress(path: string): Promise<void> {
  if (path.endsWith(".xz")) await runTool("xz", ["--decompress", path]);
  if (!path.endsWith(".zst")) return;
  await writeFile(path.replace(/\.zst$/, ""), zstdDecompressSync(await readFile(path)));
  await rm(path);
}
