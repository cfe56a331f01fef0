import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { parseEnv } from "node:util";
import { Failure } from "../../../lib/base/failure.ts";
import { toolPath } from "../../../lib/base/tool.ts";

export const QEMU = "qemu-system-x86_64";
export const HOST_FIRMWARE = "/usr/share/ovmf/OVMF.fd";

/** The programs that build and run a machine, and the package of each. */
const PROGRAMS = {
  [QEMU]: "qemu-system-x86",
  swtpm: "swtpm",
  veritysetup: "cryptsetup-bin",
  mksquashfs: "squashfs-tools",
  depmod: "kmod",
  xz: "xz-utils",
};

/** The image is made from the packages of the host's own distribution. */
export interface Distribution {
  /** Such as `debian 12`. */
  release: string;
  kernelPackage: string;
}

export async function checkVmTools(): Promise<void> {
  hostDistribution();
  const absent = Object.entries(PROGRAMS).filter(([program]) => !isOnPath(program));
  const missing = absent.map(([, name]) => name);
  if (!existsSync(HOST_FIRMWARE)) missing.push("ovmf");
  if (missing.length === 0) return;
  const command = `sudo apt-get install --no-install-recommends ${missing.join(" ")}`;
  throw new Failure(
    "TOOL_MISSING",
    `virtual machines need packages that are not installed: ${missing.join(", ")}`,
    `Run \`${command}\`, or use --no-vm.`,
  );
}

export function hostDistribution(): Distribution {
  const { ID = "", ID_LIKE = "", VERSION_ID = "", UBUNTU_CODENAME } = readOsRelease();
  const family = [ID, ...ID_LIKE.split(" ")];
  const isDebianLike = family.includes("debian") || family.includes("ubuntu");
  if (!isDebianLike || process.arch !== "x64") {
    throw unsupportedHost(`this is ${ID || process.platform} on ${process.arch}`);
  }
  const release = `${ID} ${VERSION_ID}`;
  if (!family.includes("ubuntu")) return { release, kernelPackage: "linux-image-cloud-amd64" };
  // The default kernel of Ubuntu 22.04 is too old to measure its command line.
  const flavour = UBUNTU_CODENAME === "jammy" ? "virtual-hwe-22.04" : "virtual";
  return { release, kernelPackage: `linux-image-${flavour}` };
}

export function unsupportedHost(reason: string): Failure {
  return new Failure(
    "MINI_FAILED",
    `virtual machines need Debian 12, Ubuntu 22.04 or later on x86-64, but ${reason}`,
    "Use --no-vm, which runs the nodes as processes.",
  );
}

function readOsRelease(): NodeJS.Dict<string> {
  const path = "/etc/os-release";
  return existsSync(path) ? parseEnv(readFileSync(path, "utf8")) : {};
}

function isOnPath(program: string): boolean {
  const folders = toolPath().split(":");
  return folders.some((folder) => existsSync(join(folder, program)));
}
