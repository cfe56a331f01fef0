// How the operator tells of what it finds: statuses, their conditions, and Events.
import { isDeepStrictEqual } from "node:util";
import { asFailure } from "../lib/base/failure.ts";
import { printable } from "../lib/base/text.ts";
import type { WatchCache, Watching } from "../lib/kubernetes/api/cache.ts";
import type { Kind, KubernetesObject } from "../lib/kubernetes/api/resource.ts";
import { eventsIn } from "../lib/kubernetes/builtin.ts";
import type { Condition } from "../lib/kubernetes/custom/common.ts";

const COMPONENT = "constellation-operator";
const MAX_MESSAGE = 900;

export interface Finding {
  ok: boolean;
  reason: string;
  message: string;
}

interface Reporting extends KubernetesObject {
  status: Record<string, unknown> & { conditions?: Condition[] };
}

/** Writes only a status that differs, and an Event when the `main` condition changes its reason. */
export async function report<Item extends Reporting>(
  watching: Watching,
  cache: WatchCache<Item>,
  item: Item,
  {
    main,
    conditions,
    fields,
  }: { main: string; conditions: Record<string, Finding>; fields: object },
): Promise<void> {
  const status = {
    ...fields,
    observedGeneration: item.metadata.generation,
    conditions: Object.entries(conditions).map(([type, finding]) =>
      conditionOf(item, type, finding),
    ),
  };
  if (
    Object.entries(status).every(([name, value]) => isDeepStrictEqual(item.status[name], value))
  ) {
    return;
  }
  cache.remember(
    await watching.api.applyStatus(cache.resource, item.metadata.name, COMPONENT, status),
  );
  const finding = conditions[main];
  if (finding && finding.reason !== findCondition(item, main)?.reason) {
    await recordEvent(watching, cache.resource, item, finding);
  }
}

function conditionOf(item: Reporting, type: string, { ok, reason, message }: Finding): Condition {
  const status = ok ? "True" : "False";
  const before = findCondition(item, type);
  const now = new Date().toISOString().replace(/\.\d+/, "");
  return {
    type,
    status,
    reason,
    message: printable(message, MAX_MESSAGE),
    lastTransitionTime: before?.status === status ? before.lastTransitionTime : now,
    observedGeneration: item.metadata.generation,
  };
}

function findCondition({ status }: Reporting, type: string): Condition | undefined {
  return status.conditions?.find((condition) => condition.type === type);
}

/** An Event that is lost is not worth doing the work again. */
export async function recordEvent(
  { api, log }: Watching,
  { apiVersion, kind }: Kind,
  { metadata: { name, uid } }: KubernetesObject,
  { ok, reason, message }: Finding,
): Promise<void> {
  const now = new Date().toISOString();
  log.info({ kind, object: name, reason, why: message }, "State changed");
  // The Events of cluster-scoped objects live in the default namespace.
  const event = api.create(eventsIn("default"), {
    metadata: { generateName: "constellation-" },
    involvedObject: { apiVersion, kind, name, uid },
    type: ok ? "Normal" : "Warning",
    reason,
    message: printable(message, MAX_MESSAGE),
    source: { component: COMPONENT },
    count: 1,
    firstTimestamp: now,
    lastTimestamp: now,
  });
  await event.catch((error: unknown) =>
    log.warn({ problem: asFailure(error) }, "An Event is lost"),
  );
}

/** MEASUREMENT_MISMATCH becomes MeasurementMismatch, as Kubernetes writes its reasons. */
export function reasonOf(code: string): string {
  const capitalise = (word: string) => word.charAt(0) + word.slice(1).toLowerCase();
  return code.split("_").map(capitalise).join("");
}
