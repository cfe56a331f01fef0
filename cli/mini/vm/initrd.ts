import { readFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { cpioArchive } from "./cpio.ts";
import { MODULES, moduleFiles } from "./kernel.ts";
import { LIBRARY_FOLDER, LOADER, librariesOf } from "./libraries.ts";

/** Just enough to map the root under dm-verity. Unpacking would cost more than it saves. */
export async function makeInitrd(root: string): Promise<Buffer> {
  const dmsetup = join(root, "sbin/dmsetup");
  const sources = new Map([
    ["/init", join(root, "opt/constellation/guest/initrd.sh")],
    ["/bin/busybox", join(root, "bin/busybox")],
    ["/sbin/dmsetup", dmsetup],
    [`/lib64/${LOADER}`, join(root, LIBRARY_FOLDER, LOADER)],
  ]);
  for (const name of await librariesOf(dmsetup, root)) {
    sources.set(join(LIBRARY_FOLDER, name), join(root, LIBRARY_FOLDER, name));
  }
  // Numbered, because the initrd loads them in the order of their names.
  for (const [index, path] of (await moduleFiles(root, MODULES.boot)).entries()) {
    sources.set(`/modules/${String(index).padStart(2, "0")}-${basename(path)}`, path);
  }
  const files = new Map<string, Buffer>();
  for (const [path, source] of sources) files.set(path, await readFile(source));
  return cpioArchive(files);
}
