// Visits a list of nodes: how many at once, and for how long.
import pLimit from "p-limit";
import { pause } from "../../lib/base/wait.ts";
import type { Endpoint } from "../../lib/net/endpoint.ts";
import { type Goal, missingFrom } from "./goal.ts";
import { mayPass, type Plan, type Visit, visit } from "./visit.ts";

export const RETRY_INTERVAL_MS = 1000;

export interface Sweep {
  plan: Plan;
  goal: Goal;
  concurrency: number;
  /** Until when to keep trying nodes that may still be booting, by `performance.now()`. */
  waitUntil: number;
  /** Called for each visit that reached a result which will not be tried again. */
  onResult(visit: Visit): void;
  onWaiting(visits: Visit[], missing?: Goal): void;
}

export interface Findings {
  visits: Visit[];
  missing: Goal;
}

export async function visitAll(endpoints: Endpoint[], sweep: Sweep): Promise<Findings> {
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
  const visits = await Promise.all(endpoints.map(visitUntilSettled));
  return { visits, missing: missingFrom(visits, sweep.goal) };
}
