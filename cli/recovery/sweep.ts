// Which nodes are visited, how many at once, and for how long.
import pLimit from "p-limit";
import { pause } from "../../lib/base/wait.ts";
import type { Endpoint } from "../../lib/net/endpoint.ts";
import { isSuccess, mayPass, type Plan, type Visit, visit } from "./visit.ts";

const RETRY_INTERVAL_MS = 1000;

/**
 * Behind a balancer that picks at random, one node among n + 1 stays hidden for 8 (n + 1) calls
 * about once in 3,000 times.
 */
const QUIET_CALLS_PER_NODE = 8;

/** Ends the search even if every call finds a new certificate. */
const MAX_NODES = 1000;

export interface Sweep {
  plan: Plan;
  concurrency: number;
  /** Until when to keep trying nodes that may still be booting, by `performance.now()`. */
  waitUntil: number;
  /** Called for each visit that reached a result which will not be tried again. */
  onResult(visit: Visit): void;
  onWaiting(visits: Visit[]): void;
}

export async function visitAll(endpoints: Endpoint[], sweep: Sweep): Promise<Visit[]> {
  const limit = pLimit(sweep.concurrency);
  async function visitUntilSettled(endpoint: Endpoint): Promise<Visit> {
    for (;;) {
      const result = await limit(() => visit(endpoint, sweep.plan));
      if (!mayPass(result) || performance.now() >= sweep.waitUntil) {
        sweep.onResult(result);
        return result;
      }
      sweep.onWaiting([result]);
      await pause(RETRY_INTERVAL_MS);
    }
  }
  return Promise.all(endpoints.map(visitUntilSettled));
}

/** One address may be a node or a load balancer. It is called until no new node answers. */
export async function discover(
  endpoint: Endpoint,
  expected: number,
  sweep: Sweep,
): Promise<Visit[]> {
  const settled = new Map<string, Visit>();
  for (;;) {
    const unsettled = await callUntilQuiet(endpoint, settled, sweep);
    const visits = [...oneForEachNode([...unsettled, ...settled.values()])];
    const complete = visits.length >= expected && !visits.some(mayPass);
    if (complete || performance.now() >= sweep.waitUntil) return visits;
    sweep.onWaiting(visits.filter(mayPass));
    await pause(RETRY_INTERVAL_MS);
  }
}

/** Adds to `settled`, by TLS fingerprint, and gives the visits that may yet turn out otherwise. */
async function callUntilQuiet(endpoint: Endpoint, settled: Map<string, Visit>, sweep: Sweep) {
  const seen = new Set(settled.keys());
  const unsettled: Visit[] = [];
  let noAnswer: Visit | undefined;
  let quietCalls = 0;

  async function call(): Promise<void> {
    let fingerprint: string | undefined;
    let isRepeat = false;
    // Hanging up on a node that was already seen spares its TPM.
    const result = await visit(endpoint, sweep.plan, (found) => {
      isRepeat = seen.has(found);
      if (isRepeat) throw new Error("seen before");
      seen.add(found);
      fingerprint = found;
      quietCalls = 0;
    });
    if (fingerprint === undefined) {
      if (!isRepeat) noAnswer = result;
    } else if (mayPass(result)) {
      unsettled.push(result);
    } else {
      settled.set(fingerprint, result);
      sweep.onResult(result);
    }
  }

  async function keepCalling(): Promise<void> {
    while (seen.size < MAX_NODES && quietCalls++ < QUIET_CALLS_PER_NODE * (seen.size + 1)) {
      await call();
    }
  }
  const callers = Math.min(sweep.concurrency, QUIET_CALLS_PER_NODE);
  await Promise.all(Array.from({ length: callers }, keepCalling));
  return seen.size === 0 && noAnswer ? [noAnswer] : unsettled;
}

/** An agent that restarts has a new fingerprint. Its best result counts. */
function oneForEachNode(visits: Visit[]): Iterable<Visit> {
  const best = new Map<string | Visit, Visit>();
  for (const visit of visits) {
    const earlier = best.get(visit.identity ?? visit);
    if (!earlier || !isSuccess(earlier)) best.set(visit.identity ?? visit, visit);
  }
  return best.values();
}
