import { fileURLToPath } from "node:url";
import { execa } from "execa";
import { onTestFinished } from "vitest";
import { waitFor } from "../../lib/base/wait.ts";

export const COMMAND = fileURLToPath(new URL("../../dist/constellation.js", import.meta.url));

/** Runs the built command to its end. `json` is its output under `-o json`. */
export async function constellation(args, options = {}) {
  const result = await execa(process.execPath, [COMMAND, ...args], { reject: false, ...options });
  const { exitCode: status, stdout, stderr } = result;
  return {
    status,
    stdout,
    stderr,
    get json() {
      return JSON.parse(stdout);
    },
  };
}

/** Starts a daemon and follows its log. `prefix` wraps the command, as `ip netns exec` does. */
export function startDaemon(
  args,
  { defer = onTestFinished, prefix = [], nodeArguments = [], ...options } = {},
) {
  const [program, ...words] = [...prefix, process.execPath, ...nodeArguments, COMMAND, ...args];
  const child = execa(program, words, { reject: false, buffer: false, ...options });
  let text = "";
  let running = true;
  child.stderr.on("data", (chunk) => {
    text += chunk;
  });
  const ended = child.then((result) => {
    running = false;
    return result;
  });
  const logs = () => text.split("\n").slice(0, -1).map(parseLine);
  const stop = (signal = "SIGTERM") => {
    child.kill(signal);
    return ended;
  };
  defer(() => stop("SIGKILL"));

  /** Waits for a log line with this message, or for one that passes this test. */
  function waitForLog(wanted, timeoutMs = 60_000) {
    const test = typeof wanted === "string" ? (line) => line.msg === wanted : wanted;
    const probe = () => {
      const line = logs().find(test);
      if (!line && !running) throw new Error("the daemon ended");
      return line;
    };
    return waitFor(`the log line ${wanted}`, probe, { timeoutMs, intervalMs: 10 }).catch(
      (error) => {
        throw new Error(`${error.message}; its log:\n${text}`);
      },
    );
  }
  const audits = () => logs().filter((line) => line.audit);
  return { pid: child.pid, ended, stop, logs, audits, logText: () => text, waitForLog };
}

function parseLine(line) {
  try {
    return JSON.parse(line);
  } catch {
    return { notJson: line };
  }
}
