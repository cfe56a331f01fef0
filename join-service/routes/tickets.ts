import { type Grant, issueTicket, type SeedFile } from "../../lib/admission/ticket.ts";
import { JoinService } from "../../lib/protocol/generated/constellation/v1/join_pb.ts";
import type { TicketRequest } from "../../lib/protocol/generated/constellation/v1/ticket_pb.ts";
import { type Route, route } from "../../lib/protocol/rpc.ts";
import { decodeRequest, encodeTicket } from "../../lib/protocol/ticket-codec.ts";
import { joinServiceSeed } from "../../lib/workspace/store-layout.ts";
import type { Context } from "../context.ts";
import { audited, type Peer } from "./node-call.ts";

export function ticketRoutes(context: Context, peer: Peer): Route[] {
  const handle = (call: "join" | "rejoin", message: TicketRequest | undefined) =>
    audited(context, peer, call, async ({ ask, note }) => {
      const request = decodeRequest(message);
      const grant = await ask({ request, news: { disks: request.disks.map(({ uuid }) => uuid) } });
      const seed = request.wantsSeed ? seedFor(context, grant) : [];
      if (seed.length > 0) note("sent the master secret");
      return { ticket: encodeTicket(issueTicket(context.cluster, grant, seed)) };
    });

  return [
    route(JoinService.method.join, ({ request }) => handle("join", request)),
    route(JoinService.method.rejoin, ({ request }) => handle("rejoin", request)),
  ];
}

function seedFor({ cluster, store, seedControlPlanes }: Context, grant: Grant): SeedFile[] {
  if (!seedControlPlanes || grant.role !== "control-plane") return [];
  const policies = store.policies().map(({ document }) => document);
  return joinServiceSeed(cluster, { policies, nodes: store.nodes() });
}
