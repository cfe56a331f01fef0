import type { NodeRecord } from "../../lib/admission/node-record.ts";
import { waitFor } from "../../lib/base/wait.ts";
import type { ClusterAccess, ClusterState } from "../cluster/access.ts";
import type { Output } from "../output.ts";

/** Longer than an agent's longest pause between tries. */
const QUIET_MS = 20_000;

/** Never an unapproved node: anyone can make one up. */
export function approvedWithEvidence({ nodes }: ClusterState): NodeRecord[] {
  return nodes.filter(({ approved, revoked, status }) => approved && !revoked && status?.presented);
}

/** Right after an install the agents are still starting. Waits for all, or until no more come. */
export async function waitForAgents(cluster: ClusterAccess, timeoutMs: number, output: Output) {
  let last = { count: -1, at: 0 };
  async function settled() {
    const state = await cluster.look();
    const seen = new Set(approvedWithEvidence(state).map(({ name }) => name));
    const missing = state.kubernetesNodes.filter((name) => !seen.has(name));
    if (missing.length === 0) return state;
    if (seen.size !== last.count) {
      last = { count: seen.size, at: performance.now() };
      output.progress(
        `${seen.size} of ${state.kubernetesNodes.length} nodes have presented evidence.`,
      );
    }
    if (seen.size === 0 || performance.now() - last.at < QUIET_MS) return undefined;
    output.progress(`Going on without ${missing.join(", ")}. Run this again to add them.`);
    return state;
  }
  const what = "the agents to present evidence (see the logs of the DaemonSet constellation-agent)";
  return waitFor(what, settled, { timeoutMs, intervalMs: 2000 });
}
