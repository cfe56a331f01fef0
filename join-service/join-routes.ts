import type { Claims } from "../lib/attestation/evidence.ts";
import { asFailure } from "../lib/base/failure.ts";
import { outcomeOf } from "../lib/daemon/audit.ts";
import { JoinService } from "../lib/protocol/generated/constellation/v1/join_pb.ts";
import type { TicketRequest } from "../lib/protocol/generated/constellation/v1/ticket_pb.ts";
import { type Route, route } from "../lib/protocol/rpc.ts";
import { decodeRequest, encodeTicket } from "../lib/protocol/ticket-codec.ts";
import type { Context } from "./context.ts";
import { answer, type Call, ticketFor } from "./tickets.ts";

/** What a node may call. `claims` are those that its connection has proved. */
export function joinRoutes(context: Context, claims: Claims, remote: string): Route[] {
  const who = { remote, identity: claims.identity };

  async function consider(call: Call, message: TicketRequest | undefined) {
    try {
      const request = decodeRequest(message);
      return { request, ...(await answer(context, call, { claims, request })) };
    } catch (error) {
      context.audit({ who, what: call, ...outcomeOf(asFailure(error)) });
      throw error;
    }
  }

  async function handle(call: Call, message: TicketRequest | undefined) {
    const { request, decision, status } = await consider(call, message);
    const { verdict, reason: why, checks, disks } = status;
    const line = { what: call, verdict, why, checks, disks };
    if (decision.verdict !== "granted") {
      const name = context.store.node(claims.identity)?.name;
      context.audit({ who: { ...who, name }, ...line, code: decision.refusal.code });
      throw decision.refusal;
    }
    const ticket = ticketFor(context, decision.grant, request.wantsSeed);
    const withSeed = ticket.seed.length > 0 ? { why: `${why}; sent the master secret` } : {};
    context.audit({ who: { ...who, name: ticket.name }, ...line, ...withSeed });
    return { ticket: encodeTicket(ticket) };
  }

  return [
    route(JoinService.method.join, ({ request }) => handle("join", request)),
    route(JoinService.method.rejoin, ({ request }) => handle("rejoin", request)),
  ];
}
