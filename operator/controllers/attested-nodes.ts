import type { NodePhase } from "../../lib/admission/node-record.ts";
import { ATTESTED_NODES, type AttestedNode } from "../../lib/kubernetes/custom/attested-node.ts";
import { type Finding, reasonOf, report } from "../reports.ts";
import { type Controller, expiryOf, namesIn, phaseNow, type World } from "../world.ts";

/** Keeps each record's phase and conditions, and forgets machines that nobody approved. */
export function attestedNodeController(world: World): Controller {
  const { records, names } = world;
  return {
    name: "attested-nodes",
    keys: () => namesIn(records),
    follow(queue) {
      records.onChange((before, after) => {
        const concerned = [before, after].flatMap((it) =>
          it ? names.claimantsOf(it.spec.nodeName) : [],
        );
        for (const { metadata } of concerned) queue.add(metadata.name);
      });
    },
    async reconcile(identity) {
      const node = records.get(identity);
      if (!node) return undefined;
      const forgetAt = whenToForget(world, node);
      if (forgetAt && forgetAt <= new Date()) {
        await world.api.remove(ATTESTED_NODES, node);
        return undefined;
      }
      const [expiry, phase] = [expiryOf(node), phaseNow(node)];
      const conditions = { Approved: approval(world, node), Attested: attestation(node, phase) };
      await report(world, records, node, { main: "Attested", conditions, fields: { phase } });
      return expiry ?? forgetAt;
    },
  };
}

/** Never a record that is approved or revoked, or whose node has had keys. */
function whenToForget({ settings }: World, { metadata, spec, status }: AttestedNode) {
  if (spec.approved || spec.revoked || status.attestation?.lastGranted) return undefined;
  const lastSeen = Date.parse(status.attestation?.at ?? metadata.creationTimestamp);
  return new Date(lastSeen + settings.forgetUnapprovedAfterSeconds * 1000);
}

function approval({ names }: World, { spec }: AttestedNode): Finding {
  if (spec.revoked) return { ok: false, reason: "Revoked", message: "The identity is revoked." };
  if (!spec.approved) {
    const message = `If the machine is yours, run: constellation node approve ${spec.identity}`;
    return { ok: false, reason: "NotApproved", message };
  }
  const owner = names.ownerOf(spec.nodeName)?.spec.identity;
  return owner === spec.identity
    ? { ok: true, reason: "Approved", message: `Approved as ${spec.nodeName}.` }
    : { ok: false, reason: "NameTaken", message: `The name belongs to identity ${owner}.` };
}

function attestation({ spec, status }: AttestedNode, phase: NodePhase): Finding {
  const { at, code = "REFUSED", reason } = status.attestation ?? {};
  const sentences: Record<NodePhase, string> = {
    Attested: `${reason}`,
    Refused: `${reason}`,
    Expired: `has not attested since ${at}`,
    Pending: "waits for approval",
    Approved: "has not attested since it was approved",
    Revoked: "is revoked",
  };
  return {
    ok: phase === "Attested",
    reason: phase === "Refused" ? reasonOf(code) : phase,
    message: `${spec.nodeName}: ${sentences[phase]}`,
  };
}
