import { join } from "node:path";
import { parse as parseYaml } from "yaml";
import * as z from "zod";
import type { SeedFile } from "../../lib/admission/ticket.ts";
import { Failure } from "../../lib/base/failure.ts";
import { exists, readBytes, readText } from "../../lib/files/read.ts";
import type { Kubernetes } from "../../lib/kubernetes/api/client.ts";
import { configMapsIn, type Lease, NODES } from "../../lib/kubernetes/builtin.ts";
import { isOverdue, tryLease } from "../../lib/kubernetes/lease.ts";
import type { Backend } from "../context.ts";
import { signThroughApi, signWithCa } from "./kubelet-signers.ts";
import type { JoinSettings } from "./settings.ts";

const TURN_SECONDS = 600;
/** kubeadm sets this last, once the node's etcd member has joined. */
const CONTROL_PLANE_LABEL = "node-role.kubernetes.io/control-plane";

/** kubeadm's paths. A Secret's keys cannot hold a slash, so there it is a hyphen. */
const SHARED_PKI = [
  "ca.crt",
  "ca.key",
  "sa.key",
  "sa.pub",
  "front-proxy-ca.crt",
  "front-proxy-ca.key",
];
/** Absent where etcd is external. */
const ETCD_PKI = ["etcd/ca.crt", "etcd/ca.key"];

const SEE_THE_DOCS = "docs/kubernetes-join.md says how to make the PKI Secret.";

/** It gives out no bootstrap token, with which a node could take any name. */
export function enroller(
  api: Kubernetes,
  namespace: string,
  settings: JoinSettings,
): Backend["enrol"] {
  return async (node, request, wantsPki) => {
    const apiServer = settings.apiServer ?? (await publishedApiServer(api));
    const caCertificate = await readText(settings.caFile, "Mount the service account's token.");
    const pki = wantsPki ? await readPki(settings.pkiFolder) : [];
    if (wantsPki) await takeTurn(api, namespace, node.name);
    const ca = await mountedCa(settings.pkiFolder);
    const kubeletCertificate = ca ? signWithCa(request, ca) : await signThroughApi(api, request);
    return { apiServer, caCertificate, kubeletCertificate, pki };
  };
}

async function publishedApiServer(api: Kubernetes): Promise<string> {
  const cluster = z.object({ cluster: z.object({ server: z.url() }) });
  const kubeconfig = z.object({ clusters: z.array(cluster) });
  const info = await api.get(configMapsIn("kube-public"), "cluster-info");
  const [first] = kubeconfig.safeParse(parseYaml(info?.data.kubeconfig ?? "")).data?.clusters ?? [];
  if (first) return first.cluster.server;
  const message =
    "the cluster does not publish its API server's address in kube-public/cluster-info";
  throw new Failure("NOT_CONFIGURED", message, "Set kubernetesJoin.apiServer in the chart.");
}

async function mountedCa(folder: string | undefined) {
  if (!folder || !(await exists(join(folder, "ca.key")))) return undefined;
  const read = (name: string) => readBytes(join(folder, name), SEE_THE_DOCS);
  return { certificate: await read("ca.crt"), key: await read("ca.key") };
}

async function readPki(folder: string | undefined): Promise<SeedFile[]> {
  if (!folder) {
    const message =
      "a control-plane node needs the PKI files, and kubernetesJoin.pkiSecret is not set";
    throw new Failure("NOT_CONFIGURED", message, SEE_THE_DOCS);
  }
  const fileOf = (path: string) => join(folder, path.replace("/", "-"));
  const paths = [...SHARED_PKI, ...((await exists(fileOf("etcd/ca.key"))) ? ETCD_PKI : [])];
  return Promise.all(
    paths.map(async (path) => ({ path, content: await readBytes(fileOf(path), SEE_THE_DOCS) })),
  );
}

/** Two etcd members that join at once can cost the cluster its quorum. */
async function takeTurn(api: Kubernetes, namespace: string, holder: string): Promise<void> {
  async function hasEnded(lease: Lease): Promise<boolean> {
    if (isOverdue(lease)) return true;
    const joining = await api.get(NODES, lease.spec.holderIdentity ?? "");
    return joining !== undefined && CONTROL_PLANE_LABEL in joining.metadata.labels;
  }
  const claim = { namespace, name: "control-plane-join", holder, seconds: TURN_SECONDS, hasEnded };
  if (await tryLease(api, claim)) return;
  const next = `This node asks again. Each has ${TURN_SECONDS / 60} minutes to finish.`;
  throw new Failure("CONTROL_PLANE_BUSY", "another control-plane node is joining", next);
}
