// The parts of `kubeadm init` that need no kubelet: certificates, kubeconfigs and what a join reads.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parse, stringify } from "yaml";
import { KUBELET_SETTINGS } from "./kubelet-settings.ts";
import { KUBERNETES_VERSION } from "./tools.ts";

export const SERVICE_NETWORK = "10.96.0.0/16";
const API_SERVICE_IP = "10.96.0.1";
const API_VERSION = "kubeadm.k8s.io/v1beta4";

export async function prepareKubeadm(host) {
  const folder = join(host.folder, "kubernetes");
  const [pki, config] = [join(folder, "pki"), join(host.folder, "kubeadm.yaml")];
  const server = `https://${host.ip}:6443`;
  const phase = (...args) => host.run("kubeadm", ["init", "phase", ...args, "--config", config]);

  function configure(certificatesDir) {
    const documents = configuration(host.ip, certificatesDir).map((it) => stringify(it));
    writeFileSync(config, documents.join("---\n"));
  }

  async function makeKubeconfig(name) {
    await phase("kubeconfig", name, "--kubeconfig-dir", folder);
    const path = join(folder, `${name}.conf`);
    const kubeconfig = parse(readFileSync(path, "utf8"));
    kubeconfig.clusters[0].cluster.server = server;
    writeFileSync(path, stringify(kubeconfig));
    return path;
  }

  /** The text of a kubeconfig with a new client certificate. */
  async function issueKubeconfig(user, group) {
    configure(pki);
    const subject = ["--client-name", user, "--org", group];
    return (await host.run("kubeadm", ["kubeconfig", "user", ...subject, "--config", config]))
      .stdout;
  }

  /** Publishes cluster-info and the settings. The token that kubeadm insists on is removed. */
  async function publish(admin) {
    configure("/etc/kubernetes/pki");
    await phase("upload-config", "all", "--kubeconfig", admin);
    await phase("bootstrap-token", "--kubeconfig", admin);
    const tokens = ["secrets", "--field-selector=type=bootstrap.kubernetes.io/token"];
    await host.run("kubectl", ["--kubeconfig", admin, "-n", "kube-system", "delete", ...tokens]);
  }

  configure(pki);
  await phase("certs", "all");
  return { server, pki, makeKubeconfig, issueKubeconfig, publish };
}

function configuration(ip, certificatesDir) {
  return [
    {
      apiVersion: API_VERSION,
      kind: "InitConfiguration",
      // kubeadm refuses a loopback address here. This one only ends up in certificates.
      localAPIEndpoint: { advertiseAddress: API_SERVICE_IP },
      nodeRegistration: { name: "api", criSocket: "unix:///run/containerd/containerd.sock" },
    },
    {
      apiVersion: API_VERSION,
      kind: "ClusterConfiguration",
      kubernetesVersion: KUBERNETES_VERSION,
      controlPlaneEndpoint: `${ip}:6443`,
      certificatesDir,
      networking: { serviceSubnet: SERVICE_NETWORK },
    },
    KUBELET_SETTINGS,
  ];
}
