import type { PolicyDocument } from "../../lib/admission/policy.ts";
import { Failure } from "../../lib/base/failure.ts";
import { documentOf } from "../../lib/kubernetes/custom/attestation-policy.ts";
import { type Finding, report } from "../reports.ts";
import { type Controller, namesIn, phaseNow, SETTLE_MS, type World } from "../world.ts";

/** Says whether each policy can be used, and how many nodes are on each of its sets. */
export function policyController(world: World): Controller {
  const { policies, records } = world;
  return {
    name: "policies",
    keys: () => namesIn(policies),
    follow(queue) {
      policies.onChange((_, after) => after && queue.add(after.metadata.name));
      records.onChange((before, after) => {
        const concerned = [before, after].flatMap((it) => it?.status.attestation?.policy ?? []);
        for (const name of concerned) queue.addAfter(name, SETTLE_MS);
      });
    },
    async reconcile(name) {
      const policy = policies.get(name);
      if (!policy) return undefined;
      const document = documentOf(policy);
      const isBad = document instanceof Failure;
      const Ready = isBad
        ? { ok: false, reason: "Invalid", message: document.message }
        : validity(document);
      const fields = isBad ? { nodes: 0, measurementSets: [] } : countNodes(world, document);
      await report(world, policies, policy, { main: "Ready", conditions: { Ready }, fields });
      return isBad ? undefined : nextBoundary(document);
    },
  };
}

function validity({ spec }: PolicyDocument): Finding {
  const { notBefore, notAfter } = spec.validity ?? {};
  if (notBefore && new Date() < new Date(notBefore)) {
    return { ok: false, reason: "NotYetValid", message: `It admits nobody before ${notBefore}.` };
  }
  if (notAfter && new Date() > new Date(notAfter)) {
    return { ok: false, reason: "Expired", message: `It has admitted nobody since ${notAfter}.` };
  }
  return { ok: true, reason: "InForce", message: "The policy is in force." };
}

function nextBoundary({ spec }: PolicyDocument): Date | undefined {
  const times = [spec.validity?.notBefore, spec.validity?.notAfter];
  return times.map((time) => new Date(time ?? 0)).find((time) => time >= new Date());
}

function countNodes({ records }: World, { metadata, spec }: PolicyDocument) {
  const matched = records
    .all()
    .filter(
      (node) => node.status.attestation?.policy === metadata.name && phaseNow(node) === "Attested",
    )
    .map((node) => node.status.attestation?.measurementSet);
  const measurementSets = spec.measurementSets.map(({ name }) => ({
    name,
    nodes: matched.filter((set) => set === name).length,
  }));
  return { nodes: matched.length, measurementSets };
}
