import { hostname, networkInterfaces } from "node:os";
import { dnsName } from "../lib/base/names.ts";
import { parse } from "../lib/base/parse.ts";
import { runTool } from "../lib/base/tool.ts";
import type { Endpoint } from "../lib/net/endpoint.ts";

export function nodeName(configured: string | undefined): string {
  const next = "Give the node a valid name with --name, or in the configuration.";
  const origin = { what: "the node's name", code: "USAGE", next } as const;
  return parse(dnsName, configured ?? hostname().toLowerCase(), origin);
}

/** An IP address, since DNS may be down with everything else. The network may come up late. */
export function reachableAt({ host, port }: Endpoint): Endpoint {
  if (host !== "0.0.0.0" && host !== "::") return { host, port };
  const addresses = Object.values(networkInterfaces())
    .flatMap((list) => list ?? [])
    .filter(({ internal, scopeid }) => !internal && !scopeid);
  const best = addresses.find(({ family }) => family === "IPv4") ?? addresses[0];
  return { host: best?.address ?? hostname(), port };
}

/** Lets the units that wait for the disks start. Node cannot write to systemd's socket itself. */
export async function notifySystemd(): Promise<void> {
  if (!process.env.NOTIFY_SOCKET) return;
  await runTool("systemd-notify", ["--ready", "--status=State disks are mounted"]);
}
