import { request } from "node:http";
import { text } from "node:stream/consumers";
import { type Endpoint, PORTS } from "../../lib/net/endpoint.ts";
import { type AgentStatus, agentStatusSchema } from "../../lib/protocol/agent-status.ts";

/** An emulated guest that is deriving a key on a busy host can be this slow to answer. */
const PATIENCE_MS = 60_000;

export interface CallOptions {
  /** Makes the call a POST. */
  body?: string;
  timeoutMs?: number;
  signal?: AbortSignal;
}

export async function isReady(health: Endpoint, options?: CallOptions): Promise<boolean> {
  return (await httpCall(health, "/readyz", options)) !== undefined;
}

export async function agentStatus(
  ip: string,
  options?: CallOptions,
): Promise<AgentStatus | undefined> {
  const body = await httpCall({ host: ip, port: PORTS.agentHealth }, "/status", options);
  return body === undefined ? undefined : agentStatusSchema.parse(JSON.parse(body));
}

/** Gives nothing unless the answer is 200. It never uses a proxy. */
export function httpCall({ host, port }: Endpoint, path: string, options: CallOptions = {}) {
  const { body, timeoutMs: timeout = PATIENCE_MS, signal } = options;
  const { promise, resolve } = Promise.withResolvers<string | undefined>();
  const none = () => resolve(undefined);
  const method = body === undefined ? "GET" : "POST";
  const call = request({ host, port, path, method, timeout, signal, agent: false }, (response) => {
    text(response).then(
      (answer) => resolve(response.statusCode === 200 ? answer : undefined),
      none,
    );
  });
  call
    .on("timeout", () => call.destroy())
    .on("error", none)
    .end(body);
  return promise;
}
