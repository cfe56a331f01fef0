// What the cluster's virtual machines boot: the node image, and a disk with programs and modules.
import { copyFileSync, mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { basename, join } from "node:path";
import { downloadPackages } from "../../../cli/mini/vm/downloads.ts";
import { buildImage } from "../../../cli/mini/vm/image.ts";
import { moduleFiles } from "../../../cli/mini/vm/kernel.ts";
import { runTool } from "../../../lib/base/tool.ts";
import { guestTools } from "../guest.ts";
import { EXTRA_PACKAGES } from "./images.ts";
import { CNI_PLUGINS } from "./node-files.ts";
import { script } from "./sandbox.ts";
import { kubernetesTools } from "./tools.ts";

export const GUEST_PROGRAMS = "/tools/bin";
const POD_MODULES = ["overlay", "veth", "bridge"];
const quiet = { report() {} };

export async function buildGuestImage(folder) {
  const extraFiles = {
    ...guestTools,
    "/etc/mini/start.d/cluster": readFileSync(script("guest.sh"), "utf8"),
    "/etc/mini/ready.d/etcd": readFileSync(script("etcd-member.sh"), "utf8"),
    "/etc/resolv.conf": "nameserver 127.0.0.1\n",
    "/etc/machine-id": `${"0".repeat(32)}\n`,
    // The root is read-only, so it has to bring these mount points.
    "/disk/.keep": "",
    "/tools/.keep": "",
    "/etc/kubernetes/.keep": "",
  };
  const image = await buildImage({ ...quiet, extraPackages: EXTRA_PACKAGES, extraFiles });
  return { image, toolsDisk: await makeToolsDisk(folder) };
}

export async function makeFileSystem(path, contents, size) {
  await runTool("mkfs.ext4", ["-q", "-d", contents, "-E", "lazy_itable_init=0", path, size]);
  return path;
}

/** Outside the root, because an emulated processor would take long to verify all this. */
async function makeToolsDisk(folder) {
  const contents = join(folder, "tools");
  const tools = await kubernetesTools();
  copyInto(join(contents, "bin"), [
    ...["kubelet", "etcd"].map((name) => join(tools, name)),
    ...["containerd", "containerd-shim-runc-v2", "runc"].map((name) => join("/usr/bin", name)),
    ...["bridge", "host-local", "loopback"].map((name) => join(CNI_PLUGINS, name)),
  ]);
  copyInto(contents, [script("node.sh")]);
  await addModules(join(contents, "modules"), join(folder, "kernel"));
  return makeFileSystem(join(folder, "tools.img"), contents, "512M");
}

/** The modules are numbered, because the guest loads them in the order of their names. */
async function addModules(destination, tree) {
  mkdirSync(destination);
  const archives = await downloadPackages(["kmod"], quiet);
  for (const archive of archives.filter((path) => basename(path).startsWith("linux-"))) {
    await runTool("dpkg-deb", ["-x", archive, tree]);
  }
  const [version] = readdirSync(join(tree, "lib/modules"));
  await runTool("depmod", ["--basedir", tree, version]);
  for (const [index, path] of (await moduleFiles(tree, POD_MODULES)).entries()) {
    copyFileSync(path, join(destination, `${index}-${basename(path)}`));
  }
  rmSync(tree, { recursive: true });
}

function copyInto(folder, paths) {
  mkdirSync(folder, { recursive: true });
  for (const path of paths) copyFileSync(path, join(folder, basename(path)));
}
