import { createPublicKey, type KeyObject, timingSafeEqual } from "node:crypto";
import { ticketRequestSchema } from "../../lib/admission/ticket.ts";
import { Failure } from "../../lib/base/failure.ts";
import { parse } from "../../lib/base/parse.ts";
import { enrolmentKey } from "../../lib/keys/derive.ts";
import { isSignedByItsKey } from "../../lib/kubernetes/kubelet-request.ts";
import { JoinService } from "../../lib/protocol/generated/constellation/v1/join_pb.ts";
import { type Route, route } from "../../lib/protocol/rpc.ts";
import type { Context } from "../context.ts";
import { audited, type Peer } from "./node-call.ts";

const NEXT = "Correct the node agent's configuration.";

/** Credentials for Kubernetes, for the admitted name alone. */
export function enrolRoute(context: Context, peer: Peer): Route {
  return route(JoinService.method.enrol, (message) =>
    audited(context, peer, "enrol", async ({ ask, note }) => {
      if (!context.enrol) throw notOffered();
      const fields = { name: message.name, role: message.role, disks: [], wantsSeed: false };
      const origin = { what: "the node's request", code: "REQUEST_INVALID", next: NEXT } as const;
      const request = parse(ticketRequestSchema, fields, origin);
      const expected = enrolmentKey(context.cluster.secret, peer.claims.identity);
      const node = await ask({ request, mayBeMarked: isSame(message.enrolmentKey, expected) });

      const publicKey = importKey(message.publicKey);
      const kubelet = { nodeName: node.name, publicKey, signature: message.signature };
      if (!isSignedByItsKey(kubelet)) throw notForItsName(node.name);
      const ticket = await context.enrol(
        node,
        kubelet,
        message.wantsPki && node.role === "control-plane",
      );
      note(`sent a kubelet certificate${ticket.pki.length > 0 ? " and the PKI files" : ""}`);
      return ticket;
    }),
  );
}

function isSame(given: Uint8Array, expected: Buffer): boolean {
  return given.length === expected.length && timingSafeEqual(given, expected);
}

function importKey(spki: Uint8Array): KeyObject {
  try {
    const key = createPublicKey({ key: Buffer.from(spki), format: "der", type: "spki" });
    if (key.asymmetricKeyDetails?.namedCurve === "prime256v1") return key;
  } catch {
    // Refused below, like a key of another kind.
  }
  throw new Failure("REQUEST_INVALID", "the kubelet's key is not a P-256 key", NEXT);
}

function notForItsName(name: string): Failure {
  const message = `the certificate request is not for ${name}, the name that this node has`;
  return new Failure("NAME_REFUSED", message, "If the node was renamed, reboot it.");
}

function notOffered(): Failure {
  const message = "this JoinService gives out no credentials for Kubernetes";
  return new Failure("NOT_CONFIGURED", message, "Set kubernetesJoin.enabled in the chart.");
}
