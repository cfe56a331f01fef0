import { generateKeyPairSync } from "node:crypto";
import type { Socket } from "node:net";
import { createServer, type TLSSocket } from "node:tls";
import * as grpc from "@grpc/grpc-js";
import { issueCertificate, leafExtensions, SERVER_AUTH } from "../attestation/x509/issue.ts";
import { asFailure, Failure } from "../base/failure.ts";
import { type Endpoint, formatEndpoint } from "../net/endpoint.ts";
import { type Listener, listen } from "../net/listen.ts";
import { type Route, SERVER_OPTIONS } from "../protocol/rpc.ts";
import { exchangeProofs, type Party } from "./exchange.ts";
import { protocolName, TLS_OPTIONS } from "./tls.ts";

const HANDSHAKE_TIMEOUT_MS = 10_000;
/** A discrete TPM can take seconds for a quote and again for an activation. */
const EXCHANGE_TIMEOUT_MS = 60_000;
const DRAIN_TIMEOUT_MS = 5_000;
const MAX_CONNECTIONS = 10_000;

export interface ServerOptions<Peer> extends Party<Peer> {
  listen: Endpoint;
  /** The methods that this peer may call. */
  routesFor(peer: Peer, remote: string): Route[];
  /** Not called for a connection that merely closes or stays silent, as health checks do. */
  onFailure(failure: Failure, remote: string): void;
  /** How long a connection may live on the evidence that it began with. */
  lifetimeMs: number;
  maxRequestBytes?: number;
}

/** Serves gRPC over attested TLS. */
export async function serveAttested<Peer>(options: ServerOptions<Peer>): Promise<Listener> {
  const sockets = new Set<Socket>();
  const sessions = new Set<grpc.Server>();
  const server = createServer({
    ...TLS_OPTIONS,
    ...throwawayCertificate(),
    ALPNProtocols: [protocolName(options.purpose)],
    handshakeTimeout: HANDSHAKE_TIMEOUT_MS,
    noDelay: true,
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.on("connection", (socket: Socket) => {
    sockets.add(socket);
    socket.once("close", () => sockets.delete(socket));
  });
  server.on("tlsClientError", (_error, socket) => socket.destroy());
  server.on("secureConnection", (socket) => void serveConnection(socket, options, sessions));

  const endpoint = await listen(server, options.listen);
  // A failed accept, such as with no descriptor left, must not end the process.
  server.on("error", (error) => options.onFailure(asFailure(error), formatEndpoint(endpoint)));

  async function close() {
    server.close();
    await drain(sessions);
    for (const socket of sockets) socket.destroy();
  }
  return { endpoint, close };
}

/** TLS wants a certificate. Nobody trusts this one: trust comes from the exchange that follows. */
export function throwawayCertificate(): { key: string; cert: string } {
  const keyPair = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const self = {
    name: "constellation-ts",
    extensions: leafExtensions("digitalSignature", SERVER_AUTH),
    ...keyPair,
  };
  const key = keyPair.privateKey.export({ format: "pem", type: "pkcs8" }).toString();
  return { key, cert: issueCertificate(self, self).toString() };
}

async function serveConnection<Peer>(
  socket: TLSSocket,
  options: ServerOptions<Peer>,
  sessions: Set<grpc.Server>,
): Promise<void> {
  const remote = formatEndpoint({ host: socket.remoteAddress ?? "", port: socket.remotePort ?? 0 });
  socket.on("error", () => socket.destroy());
  const cancelDeadline = closeAfter(socket, EXCHANGE_TIMEOUT_MS);
  try {
    const peer = await exchangeProofs(socket, "server", options);
    cancelDeadline();
    if (socket.destroyed) return;
    closeAfter(socket, options.lifetimeMs);
    const session = startSession(socket, options.routesFor(peer, remote), options.maxRequestBytes);
    sessions.add(session);
    socket.once("close", () => {
      sessions.delete(session);
      session.forceShutdown();
    });
  } catch (error) {
    const failure = asFailure(error);
    const peerWentAway = failure.code === "UNREACHABLE" || failure.code === "TIMEOUT";
    if (!peerWentAway) options.onFailure(failure, remote);
  }
}

/**
 * Each connection gets a gRPC server of its own, whose handlers close over the verified peer.
 * There is then no table of peers in which a call could be matched to the wrong one.
 */
function startSession(socket: TLSSocket, routes: Route[], maxRequestBytes?: number): grpc.Server {
  const limit = maxRequestBytes ? { "grpc.max_receive_message_length": maxRequestBytes } : {};
  const session = new grpc.Server({ ...SERVER_OPTIONS, ...limit });
  for (const addTo of routes) addTo(session);
  // "Insecure" only tells grpc-js not to add a second layer of TLS.
  const injector = session.createConnectionInjector(grpc.ServerCredentials.createInsecure());
  injector.injectConnection(socket);
  return session;
}

function closeAfter(socket: TLSSocket, milliseconds: number): () => void {
  const expire = () => socket.destroy(new Failure("TIMEOUT", "the peer took too long", "Retry."));
  const timer = setTimeout(expire, milliseconds).unref();
  const cancel = () => clearTimeout(timer);
  socket.once("close", cancel);
  return cancel;
}

/** Lets calls in flight finish, for a bounded time. */
async function drain(sessions: Set<grpc.Server>): Promise<void> {
  const { promise: gaveUp, resolve: giveUp } = Promise.withResolvers<void>();
  const timer = setTimeout(giveUp, DRAIN_TIMEOUT_MS);
  const finished = [...sessions].map((session) => new Promise((done) => session.tryShutdown(done)));
  await Promise.race([Promise.all(finished), gaveUp]);
  clearTimeout(timer);
}
