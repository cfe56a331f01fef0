import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { waitFor } from "../../lib/base/wait.ts";
import { constellation } from "./command.ts";
import { scratchFolder } from "./scratch.ts";

/** A workspace for a local cluster, driven by the command. Its nodes stop with the test. */
export function miniWorkspace(defer = onTestFinished) {
  const folder = scratchFolder(defer);
  const run = (...args) => constellation(["-C", folder, "-o", "json", ...args]);
  defer(() => run("mini", "down"));
  const nodes = async () => (await run("mini", "status")).json.nodes;
  const allReady = async () => (await nodes()).every(({ phase }) => phase === "Ready");
  return {
    folder,
    run,
    nodes,
    diskOf: (name) => join(folder, "nodes", name, "state.img"),
    consoleOf: (name) => readFileSync(join(folder, "nodes", name, "console.log"), "utf8"),
    waitUntilReady: () =>
      waitFor("every node to be ready", allReady, { timeoutMs: 100_000, intervalMs: 500 }),
  };
}

/** The IDs of the processes that work in `folder` or below it, as those of a node do. */
export function processesIn(folder) {
  const worksThere = (pid) => {
    try {
      return readlinkSync(`/proc/${pid}/cwd`).startsWith(`${folder}/`);
    } catch {
      return false;
    }
  };
  return readdirSync("/proc").filter((name) => /^\d+$/.test(name) && worksThere(name));
}
