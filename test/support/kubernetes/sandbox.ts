// Namespaces that stand for a machine. All their processes end with the one that holds them, and
// that one ends with the test's process at the latest.
import { once } from "node:events";
import { mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { execa } from "execa";
import { toolPath } from "../../../lib/base/tool.ts";
import { createHost } from "./host.ts";

const NAMESPACES = ["--net", "--mount", "--pid", "--uts", "--ipc"];
const JOIN_CGROUPS = `
  for file in /sys/fs/cgroup/init/cgroup.procs /sys/fs/cgroup/*/tasks; do
    if [ -e $file ]; then echo 0 >$file; fi
  done
  exec "$@"`;

export const script = (name) => fileURLToPath(new URL(`scripts/${name}`, import.meta.url));

/** The folder that holds a machine's /etc and /var from one start to the next. */
export const diskOf = (folder) => join(folder, "disk");

/** Gives a host with only a loopback interface. With `forPods` it is fit to run a kubelet. */
export async function startSandbox({ defer, name, folder, ip = "127.0.0.1", forPods = false }) {
  if (process.getuid() !== 0) throw new Error("a cluster with kubelets needs root");
  mkdirSync(folder, { recursive: true });
  const namespaces = forPods ? [...NAMESPACES, "--cgroup"] : NAMESPACES;
  const { pid, stop } = await hold(defer, [
    ...(forPods ? ["sh", script("in-cgroups.sh")] : []),
    ...["unshare", ...namespaces, "--fork", "--kill-child", "--mount-proc"],
    ...["sh", script("sandbox.sh"), name, diskOf(folder)],
  ]);
  const prefix = ["nsenter", `--target=${pid}`, ...namespaces];
  if (forPods) {
    const unconfined = await createHost({ defer, ip, folder, prefix });
    await unconfined.run("sh", [script("confine-node.sh")]);
    prefix.push("sh", "-c", JOIN_CGROUPS, "sh");
  }
  return { ...(await createHost({ defer, ip, folder, prefix })), pid, stop };
}

async function hold(defer, [program, ...args]) {
  // Detached, so that no signal meant for the tests stops it before it has cleaned up.
  const holder = execa(program, args, { env: { PATH: toolPath() }, detached: true });
  async function stop() {
    holder.stdin.end();
    await holder;
  }
  defer(stop);
  await Promise.race([once(holder.stdout, "data"), holder]);
  return { pid: firstProcessInside(holder.pid), stop };
}

function firstProcessInside(pid) {
  const status = readFileSync(`/proc/${pid}/status`, "utf8");
  if (/^NSpid:.*\t1$/m.test(status)) return pid;
  return firstProcessInside(Number(readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8")));
}
