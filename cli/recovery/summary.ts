import type { NodeRecord } from "../../lib/admission/node-record.ts";
import { shortIdentity } from "../../lib/base/names.ts";
import { plural } from "../../lib/base/text.ts";
import { table } from "../output.ts";
import type { Visit } from "./visit.ts";

export interface Quorum {
  controlPlanes: number;
  size: number;
  /** Control-plane nodes that this run has seen unlocked. */
  unlocked: number;
  stillNeeded: number;
  /** The names of those that this run has not seen at all. They may be up. */
  notSeen: string[];
}

/** Nothing can be said without a record of the control-plane nodes. */
export function quorumOf(records: NodeRecord[], visits: Visit[]): Quorum | null {
  const members = records.filter(
    ({ role, approved, revoked }) => role === "control-plane" && approved && !revoked,
  );
  if (members.length === 0) return null;
  const visitsTo = ({ identity }: NodeRecord) => visits.filter((it) => it.identity === identity);
  const unlocked = members.filter((member) => visitsTo(member).some(isUnlocked)).length;
  const notSeen = members.filter((member) => visitsTo(member).length === 0);
  const size = Math.floor(members.length / 2) + 1;
  return {
    controlPlanes: members.length,
    size,
    unlocked,
    stillNeeded: Math.max(0, size - unlocked),
    notSeen: notSeen.map(({ name }) => name).toSorted(),
  };
}

export function summarise(visits: Visit[], quorum: Quorum | null): string[] {
  const rows = visits.map((visit) => [
    visit.endpoint,
    visit.name ?? "",
    shortIdentity(visit.identity ?? ""),
    visit.disks.join(","),
    visit.result,
  ]);
  const recovered = visits.filter(({ result }) => result === "recovered").length;
  return [
    ...table(["ENDPOINT", "NODE", "IDENTITY", "DISK", "RESULT"], rows),
    ...visits.flatMap(explain),
    "",
    `Recovered ${plural(recovered, "node")}.`,
    describeQuorum(quorum),
    ...describeNotSeen(quorum),
  ];
}

function explain({ endpoint, name, identity, problem, checks }: Visit) {
  if (!problem && checks.length === 0) return [];
  const label = (warnOnly?: boolean) => (warnOnly ? "warning" : problem ? "failed" : "accepted");
  const details = checks.filter(({ detail }) => detail !== problem?.message);
  return [
    "",
    `${name ? `${name} at ${endpoint}` : endpoint}${problem ? `: ${problem.message}` : ":"}`,
    ...(identity && problem ? [`  identity: ${identity}`] : []),
    ...details.map((check) => `  ${label(check.warnOnly)} ${check.name}: ${check.detail}`),
    ...(problem ? [`  ${problem.next}`] : []),
  ];
}

function isUnlocked({ result }: Visit): boolean {
  return result === "recovered" || result === "already-unlocked";
}

function describeQuorum(quorum: Quorum | null): string {
  if (!quorum) return "Quorum: unknown, because the workspace lists no control-plane node.";
  const { unlocked, controlPlanes, size, stillNeeded } = quorum;
  const seen = `${unlocked} of ${plural(controlPlanes, "control-plane node")} seen unlocked`;
  return stillNeeded === 0
    ? `Quorum: reached, with ${seen}.`
    : `Quorum: still needs ${plural(stillNeeded, "control-plane node")} (${seen}; it takes ${size}).`;
}

function describeNotSeen(quorum: Quorum | null): string[] {
  if (!quorum || quorum.stillNeeded === 0 || quorum.notSeen.length === 0) return [];
  return [`Not seen by this run, and perhaps up already: ${quorum.notSeen.join(", ")}.`];
}
