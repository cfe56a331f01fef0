// The kinds of Kubernetes itself that we use.
import * as z from "zod";
import { metadataSchema as metadata } from "./api/resource.ts";

const strings = z.record(z.string(), z.string()).default({});

const nodeSchema = z.object({
  metadata,
  spec: z.object({
    taints: z.array(z.looseObject({ key: z.string(), effect: z.string() })).default([]),
  }),
});
export type KubernetesNode = z.infer<typeof nodeSchema>;

const leaseSchema = z.object({
  metadata,
  spec: z.object({
    holderIdentity: z.string().optional(),
    leaseDurationSeconds: z.int().default(0),
    renewTime: z.string().optional(),
  }),
});
export type Lease = z.infer<typeof leaseSchema>;

function core<Item>(kind: string, schema: z.ZodType<Item>, namespace?: string) {
  return { apiVersion: "v1", kind, plural: `${kind.toLowerCase()}s`, schema, namespace };
}

export const NODES = core("Node", nodeSchema);

export const NAMESPACES = core("Namespace", z.object({ metadata }));

export const secretsIn = (namespace: string) =>
  core("Secret", z.object({ metadata, data: strings }), namespace);

export const configMapsIn = (namespace: string) =>
  core("ConfigMap", z.object({ metadata, data: strings }), namespace);

export const servicesIn = (namespace: string) =>
  core("Service", z.object({ metadata, spec: z.object({ clusterIP: z.string() }) }), namespace);

export const eventsIn = (namespace: string) => core("Event", z.unknown(), namespace);

export const leasesIn = (namespace: string) => ({
  ...core("Lease", leaseSchema, namespace),
  apiVersion: "coordination.k8s.io/v1",
});

export const TOKEN_REVIEWS = {
  apiVersion: "authentication.k8s.io/v1",
  kind: "TokenReview",
  plural: "tokenreviews",
  schema: z.object({
    status: z.object({
      authenticated: z.boolean().default(false),
      audiences: z.array(z.string()).default([]),
      user: z
        .object({
          username: z.string().default(""),
          extra: z.record(z.string(), z.array(z.string())).default({}),
        })
        .prefault({}),
    }),
  }),
};

export const SIGNING_REQUESTS = {
  apiVersion: "certificates.k8s.io/v1",
  kind: "CertificateSigningRequest",
  plural: "certificatesigningrequests",
  schema: z.object({ metadata, status: z.object({ certificate: z.base64().optional() }) }),
};
