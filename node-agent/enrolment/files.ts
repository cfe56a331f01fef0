// What a node needs to join Kubernetes, in kubeadm's folder on the state disk.
import { X509Certificate } from "node:crypto";
import { mkdir, readFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { stringify } from "yaml";
import type { SeedFile } from "../../lib/admission/ticket.ts";
import { exists } from "../../lib/files/read.ts";
import { replaceFile } from "../../lib/files/write.ts";

const KUBECONFIG = "attested-kubelet.conf";
const JOIN_CONFIGURATION = "kubeadm-join.yaml";
/** The kubelet's own, which kubeadm makes. */
const KUBELET_KUBECONFIG = "kubelet.conf";

/** A join that was cut short leaves these, and every later try would stop at them. */
const LEFT_BY_A_FAILED_JOIN = [
  "FileAvailable--etc-kubernetes-pki-ca.crt",
  "FileAvailable--etc-kubernetes-bootstrap-kubelet.conf",
  "Port-10250",
];

export interface Credentials {
  nodeName: string;
  apiServer: string;
  caCertificate: string;
  kubeletCertificate: string;
  privateKey: string;
  pki: SeedFile[];
}

export async function hasJoined(folder: string): Promise<boolean> {
  return exists(join(folder, KUBELET_KUBECONFIG));
}

/** A kubelet that has joined renews its own certificate, so ours then has only to exist. */
export async function needsCredentials(folder: string): Promise<boolean> {
  const text = await readFile(join(folder, KUBECONFIG), "utf8").catch(() => undefined);
  if (text === undefined) return true;
  return !(await hasJoined(folder)) && !(new Date() < expiryIn(text));
}

function expiryIn(kubeconfig: string): Date {
  try {
    const [, data = ""] = /client-certificate-data: (\S+)/.exec(kubeconfig) ?? [];
    return new X509Certificate(Buffer.from(data, "base64")).validToDate;
  } catch {
    return new Date(0);
  }
}

/** The kubeconfig comes last, since it marks the work as done. Each draft is on the state disk too. */
export async function writeCredentials(folder: string, credentials: Credentials): Promise<void> {
  const files = [
    ...credentials.pki.map(({ path, content }) => ({ path: join("pki", path), content })),
    { path: JOIN_CONFIGURATION, content: toYaml(joinConfigurationOf(folder, credentials)) },
    { path: KUBECONFIG, content: toYaml(kubeconfigOf(credentials)) },
  ];
  for (const { path, content } of files) {
    await mkdir(dirname(join(folder, path)), { recursive: true });
    await replaceFile(join(folder, path), content);
  }
}

function kubeconfigOf({ apiServer, caCertificate, kubeletCertificate, privateKey }: Credentials) {
  const encode = (pem: string) => Buffer.from(pem).toString("base64");
  const cluster = { server: apiServer, "certificate-authority-data": encode(caCertificate) };
  const user = {
    "client-certificate-data": encode(kubeletCertificate),
    "client-key-data": encode(privateKey),
  };
  return {
    apiVersion: "v1",
    kind: "Config",
    clusters: [{ name: "kubernetes", cluster }],
    users: [{ name: "kubelet", user }],
    contexts: [{ name: "kubelet", context: { cluster: "kubernetes", user: "kubelet" } }],
    "current-context": "kubelet",
  };
}

function joinConfigurationOf(folder: string, { nodeName, pki }: Credentials) {
  return {
    apiVersion: "kubeadm.k8s.io/v1beta4",
    kind: "JoinConfiguration",
    discovery: { file: { kubeConfigPath: join(folder, KUBECONFIG) } },
    nodeRegistration: { name: nodeName, ignorePreflightErrors: LEFT_BY_A_FAILED_JOIN },
    controlPlane: pki.length > 0 ? {} : undefined,
  };
}

/** kubeadm reads YAML 1.1, in which a node named "no" would be a boolean. */
function toYaml(value: object): string {
  return stringify(value, { version: "1.1", lineWidth: 0 });
}
