import { request } from "node:http";
import { text } from "node:stream/consumers";
import { type Endpoint, PORTS } from "../../lib/net/endpoint.ts";
import { type AgentStatus, agentStatusSchema } from "../../lib/protocol/agent-status.ts";

/** QEMU accepts a connection for a machine that is still booting, and then says nothing. */
const TIMEOUT_MS = 3000;

export async function isReady(health: Endpoint): Promise<boolean> {
  return (await httpCall(health, "/readyz")) !== undefined;
}

export async function agentStatus(ip: string): Promise<AgentStatus | undefined> {
  const body = await httpCall({ host: ip, port: PORTS.agentHealth }, "/status");
  return body === undefined ? undefined : agentStatusSchema.parse(JSON.parse(body));
}

/** A GET, or a POST of `body`. Gives nothing unless the answer is 200. It never uses a proxy. */
export function httpCall({ host, port }: Endpoint, path: string, body?: string) {
  const { promise, resolve } = Promise.withResolvers<string | undefined>();
  const none = () => resolve(undefined);
  const method = body === undefined ? "GET" : "POST";
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  request({ host, port, path, method, signal, agent: false }, (response) => {
    text(response).then(
      (answer) => resolve(response.statusCode === 200 ? answer : undefined),
      none,
    );
  })
    .on("error", none)
    .end(body);
  return promise;
}
