// constellation-state.yaml keeps Constellation's format, so nothing of our own goes into it.
import { stringify } from "yaml";
import * as z from "zod";
import { hexOf } from "../base/names.ts";
import { readDocument } from "../files/read.ts";
import type { Cluster } from "../keys/cluster.ts";

export const MASTER_SECRET_FILE = "constellation-mastersecret.json";
export const STATE_FILE = "constellation-state.yaml";

/** An empty value means that it has not been set yet. */
function optional<Schema extends z.ZodType>(schema: Schema) {
  return z.preprocess(
    (value) => (value === "" || value === null ? undefined : value),
    schema.optional(),
  );
}

const stateSchema = z.object({
  version: z.literal("v1"),
  infrastructure: optional(z.object({ clusterEndpoint: optional(z.string()) })),
  clusterValues: optional(
    z.object({ clusterID: optional(hexOf(32)), measurementSalt: optional(hexOf(32)) }),
  ),
});

export type State = z.infer<typeof stateSchema>;

export function readStateFile(path: string): Promise<State> {
  const next = "Correct the state file, or restore it from your backup.";
  return readDocument(path, { schema: stateSchema, next });
}

export function formatStateFile(cluster: Cluster, name = "constellation", host = ""): string {
  const clusterID = cluster.id.toString("hex");
  const uid = clusterID.slice(0, 8);
  const state = {
    version: "v1",
    infrastructure: { uid, name: `${name}-${uid}`, clusterEndpoint: host, inClusterEndpoint: host },
    clusterValues: {
      clusterID,
      ownerID: "",
      measurementSalt: cluster.measurementSalt.toString("hex"),
    },
  };
  return stringify(state, {
    defaultStringType: "QUOTE_DOUBLE",
    defaultKeyType: "PLAIN",
    lineWidth: 0,
  });
}
