import { onTestFinished } from "vitest";
import { proveEvidence, requireClusterKey } from "../../lib/atls/credentials.ts";
import { serveAttested } from "../../lib/atls/server.ts";
import { openTpmSource } from "../../lib/evidence/tpm-source.ts";
import { RecoveryService } from "../../lib/protocol/generated/constellation/v1/recovery_pb.ts";
import { route } from "../../lib/protocol/rpc.ts";
import { encodeRequest } from "../../lib/protocol/ticket-codec.ts";
import { request, usedDisk } from "./policies.ts";

/** Takes the place of a node's agent, with the node's TPM, and gives the requests that it gets. */
export async function recordInPlaceOf(node, { unlocked = false, wantsSeed = true } = {}) {
  await node.daemon.stop("SIGKILL");
  const { name, role, clusterPublicKey } = node.config;
  const wanted = encodeRequest(request({ name, role, disks: [usedDisk(node.uuid)], wantsSeed }));
  const received = [];
  const server = await serveAttested({
    listen: { host: node.ip, port: 9999 },
    purpose: "recovery",
    prover: proveEvidence(await openTpmSource({ address: node.tpm.address })),
    verifier: requireClusterKey(clusterPublicKey),
    lifetimeMs: 60_000,
    onFailure() {},
    routesFor: () => [
      route(RecoveryService.method.describe, async () => ({ request: wanted, unlocked })),
      route(RecoveryService.method.unlock, async (message) => {
        received.push(message);
        return { alreadyUnlocked: unlocked };
      }),
    ],
  });
  onTestFinished(server.close);
  return received;
}
