import { spawn } from "node:child_process";
import {
  mkdir,
  open,
  readdir,
  readFile,
  readlink,
  realpath,
  rm,
  writeFile,
} from "node:fs/promises";
import { Socket } from "node:net";
import { join } from "node:path";
import { errnoOf } from "../../lib/base/failure.ts";
import { waitFor } from "../../lib/base/wait.ts";
import { exists } from "../../lib/files/read.ts";
import { BOOT_PLAN, BOOTED_FLAG, type BootPlan, RUNTIME_FOLDER } from "./boot-plan.ts";
import { commandPath } from "./dist.ts";
import { CONSOLE_FILE } from "./layout.ts";

const PID_FILE = `${RUNTIME_FOLDER}/machine.pid`;

export async function powerOn(folder: string, plan: BootPlan): Promise<void> {
  await powerOff(folder);
  await mkdir(join(folder, RUNTIME_FOLDER), { mode: 0o700 });
  await writeFile(join(folder, BOOT_PLAN), JSON.stringify(plan));
  await using log = await open(join(folder, CONSOLE_FILE), "a", 0o600);
  const machine = spawn(process.execPath, [commandPath(), "mini", "machine"], {
    cwd: folder,
    detached: true,
    stdio: [plan.tiedToParent ? "pipe" : "ignore", log.fd, log.fd],
  });
  machine.unref();
  if (machine.stdin instanceof Socket) machine.stdin.unref();
  await writeFile(join(folder, PID_FILE), String(machine.pid));
}

/** No shutdown, no warning. What was in the node's memory is gone. */
export async function powerOff(folder: string): Promise<void> {
  const group = await runningGroup(folder);
  if (group !== undefined) {
    kill(group);
    const hasEnded = async () => (await membersOf(group)).length === 0;
    await waitFor("the node's processes to end", hasEnded, { timeoutMs: 60_000, intervalMs: 10 });
  }
  await rm(join(folder, RUNTIME_FOLDER), { recursive: true, force: true });
}

export async function isPoweredOn(folder: string): Promise<boolean> {
  return (await runningGroup(folder)) !== undefined;
}

export async function hasBooted(folder: string): Promise<boolean> {
  return (await exists(join(folder, BOOTED_FLAG))) && isPoweredOn(folder);
}

/** A process ID may have been reused, so the group counts only if it works in the node's folder. */
async function runningGroup(folder: string): Promise<number | undefined> {
  const group = Number(await readFile(join(folder, PID_FILE), "utf8").catch(() => ""));
  if (!(group > 1)) return undefined;
  const home = await realpath(folder);
  const isAtHome = async (pid: number) =>
    (await readlink(`/proc/${pid}/cwd`).catch(() => "")) === home;
  if (await isAtHome(group)) return group;
  const orphans = await Promise.all((await membersOf(group)).map(isAtHome));
  return orphans.includes(true) ? group : undefined;
}

async function membersOf(group: number): Promise<number[]> {
  const pids = (await readdir("/proc")).filter((name) => /^\d+$/.test(name)).map(Number);
  const groups = await Promise.all(pids.map(groupOf));
  return pids.filter((_, index) => groups[index] === group);
}

/** Nothing for a process that has ended. One with threads left still holds its ports and locks. */
async function groupOf(pid: number): Promise<number | undefined> {
  const stat = await readFile(`/proc/${pid}/stat`, "utf8").catch(() => "");
  const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  const [state, group, threads] = [fields[0], fields[2], fields[17]];
  return state === "Z" && threads === "1" ? undefined : Number(group);
}

function kill(group: number): void {
  try {
    process.kill(-group, "SIGKILL");
  } catch (error) {
    if (errnoOf(error) !== "ESRCH") throw error;
  }
}
