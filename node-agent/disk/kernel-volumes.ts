import { readdir, readFile, stat, statfs } from "node:fs/promises";
import { Failure } from "../../lib/base/failure.ts";
import { runTool } from "../../lib/base/tool.ts";
import { Device, MiB, sizeOf } from "../../lib/disk/device.ts";
import { DATA_OFFSET, SECTOR_BYTES } from "../../lib/disk/profile.ts";
import type { DiskConfig } from "../config.ts";
import { closeMapping, openMapping, resizeMapping, type Target } from "./cryptsetup.ts";
import { growFilesystem, makeFilesystem } from "./filesystems.ts";
import { guardMountPoints, mountDisk } from "./mounts.ts";
import type { TagWork, Unlockable, Volumes } from "./volumes.ts";

const MEMORY_FILESYSTEMS = [0x01021994, 0x858458f6]; // tmpfs and ramfs

/** dm-crypt, dm-integrity, loop devices and mounts. */
export class KernelVolumes implements Volumes {
  readonly areReal = true;

  /** A header copy is safe from whoever holds the disks only while it is in memory. */
  static async create(runtimeFolder: string): Promise<KernelVolumes> {
    const { type } = await statfs(runtimeFolder);
    if (MEMORY_FILESYSTEMS.includes(type)) return new KernelVolumes();
    const message = `runtimeFolder ${runtimeFolder} is not in memory`;
    throw new Failure("FILE_INVALID", message, "Choose a folder on tmpfs, such as under /run.");
  }

  async attach(path: string): Promise<string> {
    if (!(await stat(path)).isFile()) return path;
    // With --nooverlap, a file that already has a loop device gets that one.
    const { stdout: loop } = await runTool("losetup", ["--find", "--show", "--nooverlap", path]);
    const hasGrown = (await sizeOf(path)) - (await sizeOf(loop)) >= SECTOR_BYTES;
    if (hasGrown) await runTool("losetup", ["--set-capacity", loop]);
    return loop;
  }

  async releaseScratch(disk: DiskConfig): Promise<void> {
    for (const name of [scratchName(disk), `${scratchName(disk)}_dif`]) await release(name);
  }

  /** A sector that was never written has no valid tag, and reads as an I/O error. */
  initialiseTags(volume: Unlockable, work: TagWork) {
    return withScratch(volume, ["--integrity-no-journal"], (path) => writeZeros(path, work));
  }

  makeFilesystem(volume: Unlockable, initialisedBytes: number): Promise<void> {
    return withScratch(volume, [], async (path) => {
      // Normally nothing is left, but the device may have grown in the middle of the format.
      const rest = { from: initialisedBytes, onProgress: () => true };
      if (volume.disk.integrity) await writeZeros(path, rest);
      await makeFilesystem(volume.disk.filesystem, path);
    });
  }

  async map({ disk, key, ...target }: Unlockable): Promise<void> {
    // A kill between cryptsetup's two layers leaves the lower one behind.
    await release(`${disk.name}_dif`);
    // A volume key in the keyring cannot be read back, not even to resize the mapping.
    await openMapping(target, disk.name, key, disk.growOnline ? ["--disable-keyring"] : []);
  }

  async mappedUuid(disk: DiskConfig): Promise<string | undefined> {
    const mapping = await dmUuidOf(disk.name);
    if (mapping === undefined) return undefined;
    const parts = /^CRYPT-LUKS2-(.{8})(.{4})(.{4})(.{4})(.{12})-/.exec(mapping);
    return parts ? parts.slice(1).join("-").toLowerCase() : mapping;
  }

  guard(disk: DiskConfig): Promise<void> {
    return guardMountPoints(disk, mappedPath(disk.name));
  }

  mount(disk: DiskConfig): Promise<void> {
    return mountDisk(disk, mappedPath(disk.name));
  }

  async grow(disk: DiskConfig, { device, headerFile }: Target): Promise<void> {
    const mapped = mappedPath(disk.name);
    const unused = (await sizeOf(device)) - DATA_OFFSET - (await sizeOf(mapped));
    if (unused >= SECTOR_BYTES) {
      if (!disk.growOnline) throw growsAtNextBoot(device);
      await resizeMapping(disk.name, headerFile);
    }
    await growFilesystem(disk.filesystem, mapped, disk.mountPoint);
  }
}

function mappedPath(name: string): string {
  return `/dev/mapper/${name}`;
}

/** Not the disk's own name, so that an unfinished disk is never taken for an open one. */
function scratchName(disk: DiskConfig): string {
  return `temporary-cryptsetup-${disk.name}`;
}

async function withScratch<Result>(
  volume: Unlockable,
  options: string[],
  work: (path: string) => Promise<Result>,
): Promise<Result> {
  const name = scratchName(volume.disk);
  await openMapping(volume, name, volume.key, options);
  try {
    return await work(mappedPath(name));
  } finally {
    await closeMapping(name);
  }
}

async function writeZeros(path: string, { from, onProgress }: TagWork) {
  await using device = await Device.forWriting(path);
  const zeros = Buffer.alloc(pieceBytes(device.size));
  let done = from;
  while (onProgress(done, device.size) && done < device.size) {
    const piece = zeros.subarray(0, Math.min(zeros.length, device.size - done));
    await device.writeDurably(done, piece);
    done += piece.length;
  }
  return { done, total: device.size };
}

/** Progress is shown, and a stop is noticed, between pieces. Each piece costs a sync. */
function pieceBytes(deviceBytes: number): number {
  return Math.min(16, Math.ceil(deviceBytes / 32 / MiB)) * MiB;
}

async function release(name: string): Promise<void> {
  if ((await dmUuidOf(name)) !== undefined) await closeMapping(name);
}

async function dmUuidOf(name: string): Promise<string | undefined> {
  const mappings = (await readdir("/sys/block")).filter((entry) => entry.startsWith("dm-"));
  for (const mapping of mappings) {
    // Another program's mapping may vanish between the listing and the read.
    const read = (file: string) =>
      readFile(`/sys/block/${mapping}/dm/${file}`, "utf8").catch(() => "");
    if ((await read("name")).trim() === name) return (await read("uuid")).trim();
  }
  return undefined;
}

function growsAtNextBoot(device: string): Failure {
  const message = `${device} has grown, and its mapping will grow at the next boot`;
  const next = "Reboot the node. To grow without a reboot in future, set growOnline: true.";
  return new Failure("DISK_NOT_GROWN", message, next);
}
