import type { Decision } from "./decide.ts";
import type { NodeStatus } from "./node-record.ts";
import type { TicketRequest } from "./ticket.ts";

/** A decision as it is kept in the node's record. */
export function statusOf(decision: Decision, request: TicketRequest, now: Date): NodeStatus {
  const policy = decision.appraisal?.policy.name;
  const measurementSet = decision.appraisal?.measurementSet;
  const reason =
    decision.verdict === "granted"
      ? `matches set ${measurementSet} of policy ${policy}`
      : decision.refusal.message;
  return {
    at: now.toISOString(),
    verdict: decision.verdict,
    reason,
    policy,
    measurementSet,
    checks: decision.checks,
    disks: request.disks.map((disk) => disk.uuid),
  };
}
