// Finds the nodes behind one address, which may be a node's own or a load balancer's.
import pLimit from "p-limit";
import { Failure } from "../../lib/base/failure.ts";
import { pause } from "../../lib/base/wait.ts";
import type { Endpoint } from "../../lib/net/endpoint.ts";
import { type Goal, isEmpty, missingFrom } from "./goal.ts";
import { type Findings, RETRY_INTERVAL_MS, type Sweep } from "./sweep.ts";
import { isSuccess, mayPass, type Visit, visit } from "./visit.ts";

/**
 * Behind a balancer that picks at random, one node among n + 1 stays hidden for 8 (n + 1) calls
 * less than once in 3,000 times.
 */
const CALLS_PER_NODE = 8;

/** Ends the search even if every call finds a new certificate. */
const MAX_NODES = 1000;

/** The visit to each node, by the fingerprint of its TLS certificate. */
type Seen = Map<string, Visit | "under way">;

export async function discover(endpoint: Endpoint, sweep: Sweep): Promise<Findings> {
  const seen: Seen = new Map();
  for (;;) {
    const unanswered = await callUntilQuiet(endpoint, seen, sweep);
    const { visits, missing } = conclude(oneForEachNode(seen), unanswered, sweep.goal);
    const isComplete = isEmpty(missing) && !visits.some(mayPass);
    if (isComplete || performance.now() >= sweep.waitUntil) return { visits, missing };
    sweep.onWaiting(visits.filter(mayPass), missing);
    for (const [fingerprint, result] of seen) {
      if (result !== "under way" && mayPass(result)) seen.delete(fingerprint);
    }
    await pause(RETRY_INTERVAL_MS);
  }
}

/** Calls in rounds until one finds no new node. Gives that round's calls which reached none. */
async function callUntilQuiet(endpoint: Endpoint, seen: Seen, sweep: Sweep): Promise<Visit[]> {
  for (;;) {
    const known = seen.size;
    const length = CALLS_PER_NODE * (known + 1);
    // A node that is busy starting must not be crowded until a call times out.
    const limit = pLimit(Math.min(sweep.concurrency, known === 0 ? length : 2 * known));
    const calls = Array.from({ length }, () => limit(() => call(endpoint, seen, sweep)));
    const unanswered = (await Promise.all(calls)).flat();
    if (seen.size === known || seen.size >= MAX_NODES) return unanswered;
  }
}

/** Visits whichever node answers, unless it was seen before. Gives the call if none answered. */
async function call(endpoint: Endpoint, seen: Seen, sweep: Sweep): Promise<Visit[]> {
  let fingerprint: string | undefined;
  let isRepeat = false;
  const result = await visit(endpoint, sweep.plan, (found) => {
    isRepeat = seen.has(found);
    // Hanging up here spares the node's TPM.
    if (isRepeat) throw new Error("seen before");
    fingerprint = found;
    seen.set(found, "under way");
  });
  if (fingerprint === undefined) return isRepeat ? [] : [result];
  seen.set(fingerprint, result);
  if (!mayPass(result)) sweep.onResult(result);
  return [];
}

/** An agent that restarts has a new fingerprint. Its first success counts, or its last result. */
function oneForEachNode(seen: Seen): Visit[] {
  const best = new Map<string | Visit, Visit>();
  for (const result of seen.values()) {
    if (result === "under way") continue;
    const earlier = best.get(result.identity ?? result);
    if (!earlier || !isSuccess(earlier)) best.set(result.identity ?? result, result);
  }
  const byName = new Intl.Collator("en", { numeric: true }).compare;
  return [...best.values()].toSorted((a, b) => byName(a.name ?? "", b.name ?? ""));
}

/** A call that reached no node may stand for one that is down, unless all that was asked is found. */
function conclude(nodes: Visit[], unanswered: Visit[], goal: Goal): Findings {
  const missing = missingFrom(nodes, goal);
  if (!isEmpty(goal) && isEmpty(missing)) return { visits: askedFor(nodes, goal), missing };
  const [silence] = unanswered;
  if (!silence) return { visits: nodes, missing };
  return { visits: [...nodes, nodes.length > 0 ? asHiddenNode(silence) : silence], missing };
}

function askedFor(nodes: Visit[], { disks }: Goal): Visit[] {
  if (disks.length === 0) return nodes;
  return nodes.filter((node) => node.disks.some((uuid) => disks.includes(uuid)));
}

function asHiddenNode(silence: Visit): Visit {
  const { code = "UNREACHABLE", message } = silence.problem ?? {};
  const problem = new Failure(
    code,
    `some calls reached no node, so one behind this address may be down: ${message}`,
    "Start it and run the command again, or say with --expect how many nodes are left.",
  );
  return { ...silence, problem };
}
