// The data that the demo's nodes keep: one note each.
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { waitFor } from "../../lib/base/wait.ts";
import { STATE_FOLDER } from "./boot-plan.ts";
import type { MiniCluster } from "./cluster.ts";
import { type MiniNode, WORKLOAD_PORT } from "./layout.ts";
import { httpCall } from "./probe.ts";

export async function writeNote(mini: MiniCluster, node: MiniNode, note: string): Promise<void> {
  if (mini.layout.vm) await callWorkload(mini, node, note);
  else await writeFile(notePath(mini, node), note);
}

export function readNote(mini: MiniCluster, node: MiniNode): Promise<string> {
  return mini.layout.vm ? callWorkload(mini, node) : readFile(notePath(mini, node), "utf8");
}

/** The workload starts a moment after the disk is mounted. */
function callWorkload(mini: MiniCluster, node: MiniNode, body?: string): Promise<string> {
  const { signal } = mini.options;
  const workload = { host: node.ip, port: WORKLOAD_PORT };
  const call = () => httpCall(workload, "/cgi-bin/note", { body, signal });
  const options = { timeoutMs: 60_000, intervalMs: 200, signal };
  return waitFor(`the workload of ${node.name}`, call, options);
}

function notePath(mini: MiniCluster, node: MiniNode): string {
  return join(mini.folderOf(node), STATE_FOLDER, "note");
}
