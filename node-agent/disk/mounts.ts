import { mkdir, readdir, readFile, realpath, stat } from "node:fs/promises";
import { join } from "node:path";
import { Failure } from "../../lib/base/failure.ts";
import { runTool } from "../../lib/base/tool.ts";
import { deviceNumber } from "../../lib/disk/device.ts";
import { unwritable } from "../../lib/files/write.ts";
import { type DiskConfig, mountPointsOf } from "../config.ts";

/** The source of the empty, read-only mounts that stand in where chattr cannot work. */
const GUARD_SOURCE = "constellation-guard";

interface Mount {
  deviceNumber: string;
  source: string;
}

/** Keeps a workload that starts early from writing plaintext where the disk is going to be. */
export async function guardMountPoints(disk: DiskConfig, mapped: string): Promise<void> {
  // One path that cannot be guarded must not leave the others open.
  const failures: unknown[] = [];
  for (const path of mountPointsOf(disk)) {
    await guard(path, mapped).catch((error: unknown) => failures.push(error));
  }
  if (failures.length > 0) throw failures[0];
}

async function guard(path: string, mapped: string): Promise<void> {
  await mkdir(path, { recursive: true }).catch((error: unknown) => {
    throw unwritable(path, error);
  });
  const mount = await mountAt(path);
  if (mount?.source === GUARD_SOURCE || (await isOf(mount, mapped))) return;
  if (mount) throw inUse(`${mount.source} is mounted on ${path}`);
  await requireEmpty(path);
  await makeImmutable(await realpath(path));
}

export async function mountDisk(disk: DiskConfig, mapped: string): Promise<void> {
  await guardMountPoints(disk, mapped);
  if (!(await isOf(await mountAt(disk.mountPoint), mapped))) {
    const options = ["defaults", ...disk.mountOptions].join(",");
    await runTool("mount", ["-t", disk.filesystem, "-o", options, mapped, disk.mountPoint]);
  }
  for (const { from, to } of disk.binds) {
    if (await isOf(await mountAt(to), mapped)) continue;
    const source = join(disk.mountPoint, from);
    await mkdir(source, { recursive: true, mode: 0o700 });
    await runTool("mount", ["--bind", source, to]);
  }
}

/** To mount over files would hide them, and a database would then start empty. */
async function requireEmpty(path: string): Promise<void> {
  const [entry] = await readdir(path);
  if (entry !== undefined) throw inUse(`${path} is not empty: it holds ${entry}`);
}

async function makeImmutable(path: string): Promise<void> {
  const { status } = await runTool("chattr", ["+i", path], { allow: [1] });
  if (status !== 0) await runTool("mount", ["-t", "tmpfs", "-o", "ro,size=4k", GUARD_SOURCE, path]);
}

async function isOf(mount: Mount | undefined, device: string): Promise<boolean> {
  const info = mount && (await stat(device, { bigint: true }).catch(() => undefined));
  return info !== undefined && mount?.deviceNumber === deviceNumber(info);
}

/** The topmost mount on exactly this path. */
async function mountAt(path: string): Promise<Mount | undefined> {
  const wanted = await realpath(path);
  const table = await readFile("/proc/self/mountinfo", "utf8");
  const fields = table
    .split("\n")
    .map((line) => line.split(" ").map(unescapeOctal))
    .findLast(([, , , , mountPoint]) => mountPoint === wanted);
  if (!fields) return undefined;
  return { deviceNumber: fields[2] ?? "", source: fields[fields.indexOf("-") + 2] ?? "" };
}

function unescapeOctal(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal) =>
    String.fromCharCode(Number.parseInt(octal, 8)),
  );
}

function inUse(message: string): Failure {
  const next = "Move what is there out of the way, or choose another mount point.";
  return new Failure("MOUNT_POINT_IN_USE", message, next);
}
