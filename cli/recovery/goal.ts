// What the owner has said must be found, with --expect and --disk-uuid.
import { plural } from "../../lib/base/text.ts";
import type { Visit } from "./visit.ts";

export interface Goal {
  /** How many nodes must answer. Zero if the owner did not say. */
  nodes: number;
  disks: readonly string[];
}

/** The part of the goal that these visits leave open. */
export function missingFrom(visits: Visit[], { nodes, disks }: Goal): Goal {
  const answered = visits.filter(({ result }) => result !== "unreachable");
  const answerers = new Set(answered.map((visit) => visit.identity ?? visit));
  const found = visits.flatMap((visit) => visit.disks);
  return {
    nodes: Math.max(0, nodes - answerers.size),
    disks: disks.filter((uuid) => !found.includes(uuid)),
  };
}

export function isEmpty({ nodes, disks }: Goal): boolean {
  return nodes === 0 && disks.length === 0;
}

export function describeMissing({ nodes, disks }: Goal): string[] {
  return [
    ...(nodes > 0 ? [`Missing: ${plural(nodes, "node")} that --expect asks for.`] : []),
    ...disks.map((uuid) => `Missing: no node that answered holds disk ${uuid}.`),
  ];
}
