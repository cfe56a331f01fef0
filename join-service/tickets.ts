import { type Application, decide } from "../lib/admission/decide.ts";
import type { NodeStatus } from "../lib/admission/node-record.ts";
import { statusOf } from "../lib/admission/report.ts";
import { type Grant, issueTicket, type SeedFile, type Ticket } from "../lib/admission/ticket.ts";
import { asFailure, Failure } from "../lib/base/failure.ts";
import { joinServiceSeed } from "../lib/workspace/store-layout.ts";
import type { Context } from "./context.ts";

export type Call = "join" | "rejoin";

/** A node that is refused asks again and again. Its record is rewritten at most this often. */
const SAME_STATUS_INTERVAL_MS = 60_000;

/** Decides on a node's request, and records what must be recorded before a key may leave. */
export async function answer(context: Context, call: Call, application: Application) {
  const { claims, request } = application;
  const now = new Date();
  const decision = decide(application, context.store, now);
  const status = statusOf(decision, request, now);
  const record = context.store.node(claims.identity);

  if (decision.verdict === "granted" && !record?.approved) {
    await recordAdmission(context, call, decision.grant, status);
  } else if (decision.verdict === "pending" && !record) {
    const { name, role } = request;
    await context.store.addPending({ identity: claims.identity, name, role, status });
  } else if (record && isNews(record.status, status)) {
    context.store.setStatus(claims.identity, status).catch(warnUnrecorded(context));
  }
  return { decision, status };
}

export function ticketFor(context: Context, grant: Grant, wantsSeed: boolean): Ticket {
  return issueTicket(context.cluster, grant, wantsSeed ? seedFor(context, grant) : []);
}

async function recordAdmission(context: Context, call: Call, grant: Grant, status: NodeStatus) {
  const { identity, name, role } = grant;
  try {
    const record = await context.store.admit({ identity, name, role, status });
    if (record.name !== name || record.role !== role) throw recordChanged();
  } catch (error) {
    // A node that has a disk gets its key even when nothing can be written.
    if (call === "join" || asFailure(error).code !== "FILE_UNWRITABLE") throw error;
    warnUnrecorded(context)(error);
  }
}

function seedFor({ cluster, store, seedControlPlanes }: Context, grant: Grant): SeedFile[] {
  if (!seedControlPlanes || grant.role !== "control-plane") return [];
  const policies = store.policies().map(({ document }) => document);
  return joinServiceSeed(cluster, { policies, nodes: store.nodes() });
}

function isNews(previous: NodeStatus | undefined, status: NodeStatus): boolean {
  if (!previous || status.verdict === "granted" || previous.reason !== status.reason) return true;
  return Date.parse(status.at) - Date.parse(previous.at) >= SAME_STATUS_INTERVAL_MS;
}

function warnUnrecorded({ log }: Context) {
  return (error: unknown) =>
    log.warn({ problem: asFailure(error) }, "A node's status is not saved");
}

function recordChanged(): Failure {
  const message = "the identity was admitted under another name or role meanwhile";
  return new Failure("NOT_PERMITTED", message, "The node will ask again.");
}
