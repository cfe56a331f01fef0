import {
  type Ticket,
  type TicketRequest,
  ticketRequestSchema,
  ticketSchema,
} from "../admission/ticket.ts";
import { parse } from "../base/parse.ts";
import type { Binding } from "../keys/derive.ts";
import type * as wire from "./generated/constellation/v1/ticket_pb.ts";

export function encodeRequest(request: TicketRequest) {
  const disks = request.disks.map((disk) => ({
    ...disk,
    binding: disk.binding && encodeBinding(disk.binding),
  }));
  return { ...request, disks };
}

export function decodeRequest(message: wire.TicketRequest | undefined): TicketRequest {
  const disks = message?.disks.map((disk) => ({ ...disk, binding: decodeBinding(disk.binding) }));
  const next = "Correct the node agent's configuration.";
  const origin = { what: "the node's request", code: "REQUEST_INVALID", next } as const;
  return parse(ticketRequestSchema, { ...message, disks }, origin);
}

export function encodeTicket(ticket: Ticket) {
  const keys = ticket.keys.map((key) => ({ ...key, binding: encodeBinding(key.binding) }));
  return { ...ticket, keys };
}

export function decodeTicket(message: wire.Ticket | undefined): Ticket {
  const keys = message?.keys.map((key) => ({ ...key, binding: decodeBinding(key.binding) }));
  const next = "Check that both sides run releases that work together.";
  const origin = { what: "the ticket", code: "PROTOCOL_VIOLATION", next } as const;
  return parse(ticketSchema, { ...message, keys }, origin);
}

function encodeBinding(binding: Binding) {
  return binding.type === "pool"
    ? { kind: { case: "pool" as const, value: binding.pool } }
    : { kind: { case: "node" as const, value: {} } };
}

/** A kind that this release does not know has no type, and the schema then refuses it. */
function decodeBinding(message: wire.Binding | undefined): unknown {
  if (!message) return undefined;
  const { kind } = message;
  return kind.case === "pool" ? { type: "pool", pool: kind.value } : { type: kind.case };
}
