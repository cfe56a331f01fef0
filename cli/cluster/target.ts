// Which Kubernetes cluster a workspace belongs to.
import * as z from "zod";
import { dnsLabel } from "../../lib/base/names.ts";
import { parseFlag } from "../../lib/base/parse.ts";
import { formatVersion } from "../../lib/files/fields.ts";
import { exists, readJson } from "../../lib/files/read.ts";
import { replaceFile, toJsonText } from "../../lib/files/write.ts";
import type { Workspace } from "../workspace/workspace.ts";

const TARGET_FILE = "constellation-kubernetes.json";
const DEFAULT_NAMESPACE = "constellation";

const schema = z.object({ version: formatVersion(1), context: z.string(), namespace: dnsLabel });

export interface KubernetesFlags {
  kubeconfig?: string;
  context?: string;
  namespace?: string;
}

export interface Target extends KubernetesFlags {
  namespace: string;
}

export function namesKubernetes({ kubeconfig, context, namespace }: KubernetesFlags): boolean {
  return [kubeconfig, context, namespace].some((flag) => flag !== undefined);
}

export function remembersKubernetes(workspace: Workspace): Promise<boolean> {
  return exists(workspace.path(TARGET_FILE));
}

/** The flags, and for the rest what `init` used, so that switching contexts changes nothing. */
export async function targetOf(workspace: Workspace, flags: KubernetesFlags): Promise<Target> {
  const next = "Delete it, and run `constellation init --kubernetes` again.";
  const known = (await remembersKubernetes(workspace))
    ? await readJson(workspace.path(TARGET_FILE), { schema, next })
    : undefined;
  const namespace = flags.namespace ?? known?.namespace ?? DEFAULT_NAMESPACE;
  return {
    kubeconfig: flags.kubeconfig,
    context: flags.context ?? (flags.kubeconfig ? undefined : known?.context),
    namespace: parseFlag(dnsLabel, namespace, "--namespace"),
  };
}

export function rememberTarget(workspace: Workspace, context: string, namespace: string) {
  return replaceFile(workspace.path(TARGET_FILE), toJsonText({ version: 1, context, namespace }));
}
