import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { manufactureTpm, readTpmCa, swtpmArguments } from "../../cli/mini/swtpm.ts";
import { runTool } from "../../lib/base/tool.ts";
import { waitFor } from "../../lib/base/wait.ts";
import { withTpm } from "../../lib/tpm/connect.ts";
import { scratchFolder } from "./scratch.ts";

/**
 * Runs a simulated TPM with a P-256 EK, certified by the authority in `caFolder` or a new one.
 * `manufacture(stateFolder, caFolder)` makes another kind; one that does nothing leaves it blank.
 */
export async function startSwtpm({
  defer = onTestFinished,
  caFolder = undefined,
  manufacture = manufactureTpm,
} = {}) {
  const folder = scratchFolder(defer);
  const authority = caFolder ?? join(folder, "ca");
  const socket = join(folder, "tpm.sock");
  const address = `unix:${socket}`;
  const tcti = `swtpm:path=${socket}`;
  let powerOff = async () => {};

  async function start() {
    const serve = swtpmArguments({ stateFolder: ".", socket, mode: "commands" });
    // tpm2-tools insists on a control channel beside the socket.
    const control = ["--ctrl", `type=unixio,path=${socket}.ctrl`];
    const child = spawn("swtpm", [...serve, ...control], { cwd: folder, stdio: "ignore" });
    const exited = once(child, "exit");
    powerOff = async () => {
      child.kill("SIGKILL");
      await exited;
    };
    const answers = () => withTpm({ address }, async () => true).catch(() => false);
    await waitFor("swtpm to answer", answers, { timeoutMs: 20_000, intervalMs: 5 });
  }

  /** A power cut. */
  const stop = () => powerOff();

  async function reboot() {
    await stop();
    await start();
  }

  /** Runs `tpm2_<name>` in the TPM's folder, and gives what it prints. */
  async function tool(name, ...args) {
    const env = { TPM2TOOLS_TCTI: tcti };
    return (await runTool(`tpm2_${name}`, args, { env, cwd: folder })).stdout;
  }

  defer(stop);
  await manufacture(folder, authority);
  await start();
  return { address, socket, folder, tcti, ca: await readTpmCa(authority), reboot, stop, tool };
}
