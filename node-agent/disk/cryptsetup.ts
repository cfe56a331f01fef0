// Every call names a header file in memory, so cryptsetup never reads the header on the device.
// Keys go through its standard input.
import pLimit from "p-limit";
import { Failure } from "../../lib/base/failure.ts";
import { runTool, type ToolOptions } from "../../lib/base/tool.ts";
import { CIPHER, DATA_OFFSET, SECTOR_BYTES } from "../../lib/disk/profile.ts";
import { KEY_BYTES } from "../../lib/keys/master-secret.ts";
import type { DiskConfig } from "../config.ts";

const KEY_FROM_STDIN = ["--key-file=-", `--keyfile-size=${KEY_BYTES}`];
const WRONG_KEY_STATUS = 2;

/** Costs are fixed, not benchmarked: the keys are random, so there is no guessing to slow down. */
const PBKDF_OPTIONS = {
  argon2id: [
    "--pbkdf=argon2id",
    "--pbkdf-memory=65536",
    "--pbkdf-force-iterations=4",
    "--pbkdf-parallel=4",
  ],
  pbkdf2: ["--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000"],
};

export interface Target {
  device: string;
  headerFile: string;
}

/** Makes a header in `headerFile`. With integrity, this also writes that layer's superblock. */
export async function luksFormat(target: Target, uuid: string, key: Buffer, disk: DiskConfig) {
  const layout = [
    "--type=luks2",
    `--uuid=${uuid}`,
    `--cipher=${CIPHER}`,
    "--key-size=512",
    `--sector-size=${SECTOR_BYTES}`,
    `--offset=${DATA_OFFSET / 512}`,
    "--luks2-metadata-size=16k",
    ...(disk.integrity ? ["--integrity=hmac-sha256", "--integrity-no-wipe"] : []),
  ];
  const keyslot = ["--hash=sha256", ...PBKDF_OPTIONS[disk.pbkdf], ...KEY_FROM_STDIN];
  const where = [`--header=${target.headerFile}`, target.device];
  await cryptsetup(["luksFormat", "-q", ...layout, ...keyslot, ...where], {
    input: key,
  });
}

/** The keyslot that `key` opens, if any. */
export async function keyslotOf(headerFile: string, key: Buffer): Promise<number | undefined> {
  const args = ["open", "--test-passphrase", "--verbose", ...KEY_FROM_STDIN, headerFile];
  const { status, stdout } = await cryptsetup(args, {
    input: key,
    allow: [WRONG_KEY_STATUS],
  });
  if (status === WRONG_KEY_STATUS) return undefined;
  const keyslot = /^Key slot (\d+) unlocked/m.exec(stdout)?.[1];
  if (keyslot) return Number(keyslot);
  const message = "cryptsetup did not say which keyslot it opened";
  throw new Failure("TOOL_FAILED", message, "Use cryptsetup 2.4 or later.");
}

export async function addKeyslot(headerFile: string, keys: [Buffer, Buffer], disk: DiskConfig) {
  const keyslot = ["--hash=sha256", ...PBKDF_OPTIONS[disk.pbkdf]];
  // cryptsetup reads the existing key and then the new one, each by its size.
  const bothKeys = [...KEY_FROM_STDIN, `--new-keyfile-size=${KEY_BYTES}`, headerFile, "-"];
  const input = Buffer.concat(keys);
  await cryptsetup(["luksAddKey", "-q", ...keyslot, ...bothKeys], { input });
}

export async function openMapping(target: Target, name: string, key: Buffer, options: string[]) {
  const { device, headerFile } = target;
  const fast = ["--perf-no_read_workqueue", "--perf-no_write_workqueue"];
  const args = ["open", `--header=${headerFile}`, ...KEY_FROM_STDIN, ...fast, ...options];
  const { status } = await cryptsetup([...args, device, name], {
    input: key,
    allow: [WRONG_KEY_STATUS],
  });
  if (status === WRONG_KEY_STATUS) throw keyslotDamaged(device);
}

export async function closeMapping(name: string): Promise<void> {
  await cryptsetup(["close", name]);
}

export async function resizeMapping(name: string, headerFile: string): Promise<void> {
  await cryptsetup(["resize", `--header=${headerFile}`, name]);
}

export function keyslotDamaged(device: string): Failure {
  const message = `the key is the right one for ${device}, but no keyslot opens with it`;
  const next = "The keyslot is damaged or was removed. Restore the header from a backup.";
  return new Failure("DISK_HEADER_DAMAGED", message, next);
}

/** Argon2id takes 64 MiB each time, and a node may open 16 disks at once. */
const fewAtATime = pLimit(2);

function cryptsetup(args: string[], options?: ToolOptions) {
  return fewAtATime(() => runTool("cryptsetup", args, options));
}
