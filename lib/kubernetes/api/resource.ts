import * as z from "zod";

export const metadataSchema = z.object({
  name: z.string(),
  uid: z.string(),
  resourceVersion: z.string(),
  creationTimestamp: z.string(),
  generation: z.int().optional(),
  labels: z.record(z.string(), z.string()).default({}),
});

export interface KubernetesObject {
  metadata: z.infer<typeof metadataSchema>;
}

export interface Kind {
  apiVersion: string;
  kind: string;
  plural: string;
  /** Absent for a cluster-scoped kind. */
  namespace?: string;
}

/** A kind of object. The schema keeps only the fields that we read, so caches stay small. */
export interface Resource<Item> extends Kind {
  schema: z.ZodType<Item>;
}

export function pathOf({ apiVersion, plural, namespace }: Kind, ...below: string[]): string {
  const root = apiVersion === "v1" ? "/api/v1" : `/apis/${apiVersion}`;
  const parts = [...(namespace ? ["namespaces", namespace] : []), plural, ...below];
  return [root, ...parts.map(encodeURIComponent)].join("/");
}

/** Oldest first. Timestamps have whole seconds, so names break ties. */
export function byAge(
  { metadata: a }: KubernetesObject,
  { metadata: b }: KubernetesObject,
): number {
  return `${a.creationTimestamp} ${a.name}` < `${b.creationTimestamp} ${b.name}` ? -1 : 1;
}
