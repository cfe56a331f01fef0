import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { execa } from "execa";

const inTools = (name) => fileURLToPath(new URL(`../../tools/${name}`, import.meta.url));

export const KUBERNETES_VERSION = /^\s*k8s.io\/kubernetes (v\S+)/m.exec(
  readFileSync(inTools("go.mod"), "utf8"),
)[1];

/** The folder with etcd, Helm and the Kubernetes programs. They are built on first use. */
export async function kubernetesTools() {
  return (await execa("sh", [inTools("build.sh")], { stderr: "inherit" })).stdout;
}
