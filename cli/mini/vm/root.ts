import { copyFile, lstat, mkdir, rm, symlink, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { runTool } from "../../../lib/base/tool.ts";
import { librariesOf } from "./libraries.ts";

const PACKAGE_FOLDER = "/opt/constellation";
const MOUNT_POINTS = ["dev", "mnt", "proc", "run", "state", "sys", "tmp", "var/lib"];
const SETTINGS = {
  "/etc/group": "root:x:0:\n",
  "/etc/hosts": "127.0.0.1 localhost\n",
  "/etc/passwd": "root:*:0:0:root:/tmp:/bin/false\n",
};
const LINKS = {
  "/etc/mtab": "/proc/self/mounts",
  "/usr/bin/constellation": `${PACKAGE_FOLDER}/guest/constellation.sh`,
  "/usr/sbin/init": `${PACKAGE_FOLDER}/guest/init.sh`,
};

export interface RootContents {
  /** The unpacked distribution, which is left as it is. */
  tree: string;
  dist: Map<string, Buffer>;
  extraFiles: Record<string, string>;
}

/** Lays out a node's root file system in the new folder `root`. */
export async function assembleRoot(root: string, contents: RootContents): Promise<void> {
  await runTool("cp", ["--archive", "--link", contents.tree, root]);
  for (const path of [...MOUNT_POINTS, "etc/mini"])
    await mkdir(join(root, path), { recursive: true });
  await addNode(root);
  for (const [path, text] of Object.entries(SETTINGS)) await addFile(root, path, text, 0o644);
  for (const [path, target] of Object.entries(LINKS))
    await symlink(target, await vacate(root, path));
  await addBusyboxCommands(root);
  for (const [name, content] of contents.dist) {
    await addFile(root, join(PACKAGE_FOLDER, name), content, name.endsWith(".sh") ? 0o755 : 0o644);
  }
  for (const [path, text] of Object.entries(contents.extraFiles)) {
    await addFile(root, path, text, 0o755);
  }
}

async function addNode(root: string): Promise<void> {
  // Better to fail here than in a machine that cannot say why.
  await librariesOf(process.execPath, root);
  await copyFile(process.execPath, await vacate(root, "/usr/bin/node"));
}

/** Busybox stands in for every command that no package provides. */
async function addBusyboxCommands(root: string): Promise<void> {
  const { stdout } = await runTool(join(root, "bin/busybox"), ["--list"]);
  const isTaken = (path: string) => lstat(join(root, path)).then(Boolean, () => false);
  for (const name of stdout.split("\n")) {
    if ((await isTaken(`usr/bin/${name}`)) || (await isTaken(`usr/sbin/${name}`))) continue;
    await symlink("busybox", join(root, "usr/bin", name));
  }
}

async function addFile(root: string, path: string, content: Buffer | string, mode: number) {
  await writeFile(await vacate(root, path), content, { mode });
}

/** Files are hard links into the cached tree, so they are replaced and never written through. */
async function vacate(root: string, guestPath: string): Promise<string> {
  const path = join(root, join("/", guestPath));
  await mkdir(dirname(path), { recursive: true });
  await rm(path, { force: true });
  return path;
}
