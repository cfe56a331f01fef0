import { type Check, failedChecks, passed, warnings } from "../attestation/check.ts";
import type { Claims } from "../attestation/evidence.ts";
import { checkEndorsement } from "../attestation/tpm/endorsement.ts";
import { compareMeasurements } from "./measurements.ts";
import type { Policy } from "./policy.ts";

export interface Appraisal {
  policy: Policy;
  /** The set that matched, or else the one that came closest. */
  measurementSet: string;
  /** Is the policy in force, and does it trust this hardware? */
  platform: Check[];
  measurements: Check[];
}

/** Compares what a node is and what it booted with one policy. */
export function appraise(claims: Claims, policy: Policy, now: Date): Appraisal {
  const platform = [checkValidity(policy, now), ...checkEndorsement(claims, policy.trust, now)];
  const [closest] = policy.spec.measurementSets
    .map((set) => ({ name: set.name, checks: compareMeasurements(set.measurements, claims.pcrs) }))
    .toSorted((a, b) => byCloseness(a.checks, b.checks));
  const measurements = closest?.checks ?? [];
  return { policy, measurementSet: closest?.name ?? "", platform, measurements };
}

export function matches({ platform, measurements }: Appraisal): boolean {
  return passed(platform) && passed(measurements);
}

/** Orders appraisals so that the first matches if any does, and explains a refusal best if not. */
export function byFit(a: Appraisal, b: Appraisal): number {
  const failures = (checks: Check[]) => failedChecks(checks).length;
  return (
    failures(a.platform) - failures(b.platform) ||
    failures(a.measurements) - failures(b.measurements) ||
    (a.policy.name < b.policy.name ? -1 : 1)
  );
}

function byCloseness(a: Check[], b: Check[]): number {
  const failures = failedChecks(a).length - failedChecks(b).length;
  return failures || warnings(a).length - warnings(b).length;
}

function checkValidity({ name, spec }: Policy, now: Date): Check {
  const { notBefore, notAfter } = spec.validity ?? {};
  const begun = !notBefore || now >= new Date(notBefore);
  const ended = !!notAfter && now > new Date(notAfter);
  const period = `from ${notBefore ?? "any time"} until ${notAfter ?? "any time"}`;
  const detail = `policy ${name} is valid ${period}, and it is now ${now.toISOString()}`;
  return { name: "policy.valid", ok: begun && !ended, detail };
}
