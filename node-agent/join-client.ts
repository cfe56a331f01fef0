import { hasFinishedDisk, type Ticket, type TicketRequest } from "../lib/admission/ticket.ts";
import { connectAttested } from "../lib/atls/client.ts";
import { proveEvidence, requireClusterKey } from "../lib/atls/credentials.ts";
import { asFailure, type Failure } from "../lib/base/failure.ts";
import { backoff, pause } from "../lib/base/wait.ts";
import type { EvidenceSource } from "../lib/evidence/source.ts";
import { type Endpoint, formatEndpoint } from "../lib/net/endpoint.ts";
import { JoinService } from "../lib/protocol/generated/constellation/v1/join_pb.ts";
import { decodeTicket, encodeRequest } from "../lib/protocol/ticket-codec.ts";
import type { AgentConfig } from "./config.ts";
import type { Node } from "./node.ts";

/** Each JoinService is first asked this long after the one before it, which usually suffices. */
const HEAD_START_MS = 250;

export interface JoinClient {
  node: Node;
  config: Pick<AgentConfig, "clusterPublicKey" | "joinServices" | "maxRetrySeconds">;
  /** Puts a ticket to use, or throws why it did not open the disks. */
  useTicket(ticket: Ticket, endpoint: string): Promise<unknown>;
  onFailure(endpoint: string, failure: Failure): void;
}

/** Asks until `done` fires. Each JoinService has its own loop, so a silent one delays no other. */
export async function askJoinServices(client: JoinClient, done: AbortSignal): Promise<void> {
  const loops = client.config.joinServices.map(async (endpoint, position) => {
    await pause(position * HEAD_START_MS, done);
    await keepAsking(client, endpoint, done);
  });
  await Promise.all(loops);
}

async function keepAsking(client: JoinClient, endpoint: Endpoint, done: AbortSignal) {
  const { node, config } = client;
  let failures = 0;
  while (!done.aborted) {
    const { source } = node;
    if (!source || node.obstacle || node.isUnlocking) {
      await pause(HEAD_START_MS, done);
      continue;
    }
    await askOnce(client, endpoint, source, done);
    await pause(backoff(failures++, config.maxRetrySeconds * 1000), done);
  }
}

async function askOnce(
  client: JoinClient,
  endpoint: Endpoint,
  source: EvidenceSource,
  done: AbortSignal,
): Promise<void> {
  const { node, config } = client;
  const signal = AbortSignal.any([done, node.unlockBegan]);
  const where = formatEndpoint(endpoint);
  let ticket: Ticket | undefined;
  try {
    ticket = await requestTicket(endpoint, config.clusterPublicKey, source, node.request, signal);
    await client.useTicket(ticket, where);
  } catch (error) {
    const overtaken = ticket ? done.aborted : signal.aborted;
    if (!overtaken) client.onFailure(where, asFailure(error));
  }
}

export async function requestTicket(
  endpoint: Endpoint,
  clusterPublicKey: string,
  source: EvidenceSource,
  request: TicketRequest,
  signal?: AbortSignal,
): Promise<Ticket> {
  using connection = await connectAsNode(endpoint, clusterPublicKey, source, signal);
  const input = { request: encodeRequest(request) };
  const { ticket } = hasFinishedDisk(request)
    ? await connection.call(JoinService.method.rejoin, input)
    : await connection.call(JoinService.method.join, input);
  return decodeTicket(ticket);
}

export function connectAsNode(
  endpoint: Endpoint,
  clusterPublicKey: string,
  source: EvidenceSource,
  signal?: AbortSignal,
) {
  return connectAttested(endpoint, {
    purpose: "join",
    prover: proveEvidence(source),
    verifier: requireClusterKey(clusterPublicKey),
    signal,
  });
}
