// A place to run programs: this machine, or namespaces that `prefix` enters.
import { randomInt } from "node:crypto";
import { appendFileSync, existsSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { toolPath } from "../../../lib/base/tool.ts";
import { waitFor } from "../../../lib/base/wait.ts";
import { COMMAND } from "../command.ts";
import { scratchFolder } from "../scratch.ts";
import { kubernetesTools } from "./tools.ts";

const DIE_WITH_PARENT = ["setpriv", "--pdeathsig=KILL"];
const PATIENCE = { timeoutMs: 480_000, intervalMs: 500 };

export function loopbackHost(defer) {
  const ip = `127.${randomInt(1, 255)}.${randomInt(0, 256)}.1`;
  return createHost({ defer, ip, folder: scratchFolder(defer) });
}

export async function createHost({ defer, ip, folder, prefix = [] }) {
  const PATH = [linkCommands(folder), await kubernetesTools(), toolPath()].join(":");
  // Nothing is inherited, so that no proxy, kubeconfig or Helm setting of the user's applies.
  const baseEnv = { PATH, HOME: folder };
  const wrapper = [...prefix, ...DIE_WITH_PARENT];
  mkdirSync(join(folder, "logs"), { recursive: true });

  /** Runs a program to its end. The options are execa's. */
  function run(program, args, { env = {}, cwd = process.cwd(), ...options } = {}) {
    const [first, ...rest] = [...wrapper, "env", `--chdir=${cwd}`, program, ...args];
    return execa(first, rest, { extendEnv: false, env: { ...baseEnv, ...env }, ...options });
  }

  /** Starts a daemon, with its output in logs/<name>.log. */
  function start(name, program, args) {
    const path = join(folder, "logs", `${name}.log`);
    appendFileSync(path, "");
    const child = run("sh", ["-c", 'exec "$@" >>"$0" 2>&1', path, program, ...args], {
      stdio: "ignore",
      reject: false,
    });
    let running = true;
    const ended = child.then(() => {
      running = false;
    });
    const log = () => readFileSync(path, "utf8");

    function kill() {
      child.kill("SIGKILL");
      return ended;
    }

    /** Waits for a condition that depends on this daemon, and shows its log on failure. */
    function until(what, probe) {
      const whileRunning = () => {
        if (!running) throw new Error(`${name} ended before ${what}`);
        return probe();
      };
      return waitFor(what, whileRunning, PATIENCE).catch((error) => {
        throw new Error(`${error.message}; the end of ${name}'s log:\n${log().slice(-6000)}`);
      });
    }

    defer(kill);
    return { kill, log, until };
  }

  const shell = (script, options = {}) => run("sh", ["-ec", script], options);
  return { ip, folder, run, shell, start };
}

/** Gives a folder in which `constellation` is this build, and `node` the one that runs the tests. */
function linkCommands(folder) {
  const bin = join(folder, "bin");
  if (existsSync(bin)) return bin;
  mkdirSync(bin);
  symlinkSync(COMMAND, join(bin, "constellation"));
  symlinkSync(process.execPath, join(bin, "node"));
  return bin;
}

/** Command-line flags from an object. */
export const flags = (values) =>
  Object.entries(values).map(([name, value]) => `--${name}=${value}`);
