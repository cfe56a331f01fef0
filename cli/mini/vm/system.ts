import { existsSync, lstatSync } from "node:fs";
import { mkdir, rm, symlink } from "node:fs/promises";
import { basename, join } from "node:path";
import { runTool } from "../../../lib/base/tool.ts";
import type { BuildContext } from "./build-context.ts";
import { cached } from "./cache.ts";
import { downloadPackages } from "./downloads.ts";
import { extractKernel, MODULES } from "./kernel.ts";

const PACKAGES = [
  "busybox-static",
  "cryptsetup-bin",
  "dash",
  "dmsetup",
  "e2fsprogs",
  "fdisk",
  "kmod",
  "libstdc++6",
  "mount",
  "util-linux",
  "xfsprogs",
];
const MERGED_FOLDERS = ["bin", "sbin", "lib", "lib64"];
const UNUSED = ["boot", "usr/share/doc", "usr/share/info", "usr/share/locale", "usr/share/man"];
/** Raise this when the same packages would be unpacked differently. */
const LAYOUT = 1;

/** The distribution's part of an image, which outlives changes to this package. */
export interface System {
  kernel: string;
  tree: string;
}

export async function unpackSystem(extras: string[], context: BuildContext): Promise<System> {
  const archives = await downloadPackages([...PACKAGES, ...extras], context);
  const inputs = { LAYOUT, MODULES, archives: archives.map((path) => basename(path)) };
  const folder = await cached("systems", inputs, async (draft) => {
    context.report(`Unpacking ${archives.length} packages`);
    await unpack(archives, systemIn(draft), context.signal);
  });
  return systemIn(folder);
}

function systemIn(folder: string): System {
  return { kernel: join(folder, "kernel"), tree: join(folder, "tree") };
}

/** No install script runs, so this needs neither root nor a chroot. */
async function unpack(archives: string[], { kernel, tree }: System, signal?: AbortSignal) {
  for (const archive of archives) await runTool("dpkg-deb", ["-x", archive, tree], { signal });
  for (const name of MERGED_FOLDERS) await mergeIntoUsr(tree, name);
  await extractKernel(tree, kernel);
  for (const path of UNUSED) await rm(join(tree, path), { recursive: true, force: true });
}

/** Packages expect /bin and /usr/bin to be one folder, but ship their files under either name. */
async function mergeIntoUsr(tree: string, name: string): Promise<void> {
  const [folder, merged] = [join(tree, name), join(tree, "usr", name)];
  await mkdir(merged, { recursive: true });
  if (existsSync(folder) && !lstatSync(folder).isSymbolicLink()) {
    await runTool("cp", ["--archive", "--link", "--remove-destination", `${folder}/.`, merged]);
  }
  await rm(folder, { recursive: true, force: true });
  await symlink(`usr/${name}`, folder);
}
