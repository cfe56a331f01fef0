import { readdir, readFile, realpath } from "node:fs/promises";
import { join } from "node:path";
import { errnoOf, Failure } from "../../lib/base/failure.ts";
import { unreadable } from "../../lib/files/read.ts";
import type { DeviceSelector } from "../config.ts";

const SYSFS = "/sys/class/block";

/** Asks the kernel, not udev, which an initrd may lack. Gives a path without links. */
export async function findDevice(selector: DeviceSelector, sysfs = SYSFS): Promise<string> {
  const { path, serial, partitionLabel } = selector;
  if (path !== undefined) return resolvePath(path);
  const [what, wanted, read] =
    serial === undefined
      ? ["partition label", partitionLabel, partitionLabelOf]
      : ["serial", serial, serialOf];

  const found: string[] = [];
  for (const name of await readdir(sysfs)) {
    const folder = join(sysfs, name);
    // The paths of a multipath NVMe namespace are listed, with its serial, but have no node.
    if ((await read(folder)) === wanted && (await attribute(folder, "hidden")) !== "1") {
      found.push(`/dev/${name.replaceAll("!", "/")}`);
    }
  }
  const [device, ...others] = found;
  if (!device) throw missing(`no device has the ${what} "${wanted}"`);
  if (others.length === 0) return device;
  const message = `${found.join(" and ")} have the same ${what}, "${wanted}"`;
  throw new Failure("DEVICE_AMBIGUOUS", message, "Detach one, or select the device by its path.");
}

function resolvePath(path: string): Promise<string> {
  return realpath(path).catch((error: unknown) => {
    if (errnoOf(error) === "ENOENT") throw missing(`${path} does not exist`);
    throw unreadable(path, error, "Check the path and its permissions.");
  });
}

/** virtio has the serial on the disk, NVMe on the controller, and SCSI in VPD page 0x80. */
async function serialOf(folder: string): Promise<string | undefined> {
  const VPD_HEADER_BYTES = 4;
  return (
    (await attribute(folder, "serial")) ??
    (await attribute(folder, "device/serial")) ??
    (await attribute(folder, "device/vpd_pg80", VPD_HEADER_BYTES))
  );
}

async function partitionLabelOf(folder: string): Promise<string | undefined> {
  return /^PARTNAME=(.*)$/m.exec((await attribute(folder, "uevent")) ?? "")?.[1];
}

async function attribute(folder: string, name: string, skip = 0): Promise<string | undefined> {
  const bytes = await readFile(join(folder, name)).catch(() => undefined);
  return bytes?.toString("utf8", skip).replaceAll("\0", "").trim();
}

function missing(message: string): Failure {
  const next = "Attach the disk, or correct its selector. The agent waits for it.";
  return new Failure("DEVICE_MISSING", message, next);
}
