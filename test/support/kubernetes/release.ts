// The installed chart, as Kubernetes sees it.
import { IMAGE } from "./images.ts";
import { hasCondition } from "./objects.ts";

export const NAMESPACE = "constellation";
export const ATTESTED_LABEL = "node-restriction.kubernetes.io/attested";
const WORKLOADS = [
  "deployment/constellation-join-service",
  "deployment/constellation-operator",
  "daemonset/constellation-agent",
];
const CHART = "charts/constellation-ts";

export function releaseIn(cluster, owner) {
  const inNamespace = ["--namespace", NAMESPACE];
  const kubectl = (...args) => cluster.kubectl([...inNamespace, ...args]);
  const helm = (...args) => cluster.helm([...inNamespace, ...args], { cwd: owner.folder });
  const get = (...args) => cluster.get(...args, ...inNamespace);
  const set = (values) => values.flatMap((value) => ["--set", value]);

  function install() {
    const settings = set([`image.reference=${IMAGE}`]);
    return helm("install", "constellation", CHART, "--create-namespace", ...settings);
  }

  /** The pods of `join-service`, `operator` or `agent`, or with "" of all three. */
  async function pods(component) {
    const all = await cluster.list("pods", ...inNamespace);
    const isWanted = ({ metadata }) =>
      metadata.ownerReferences && metadata.name.startsWith(`constellation-${component}`);
    return all.filter(isWanted);
  }

  /** Waits until only pods of the current version are left, all of them ready. */
  async function untilRolledOut() {
    for (const workload of WORKLOADS) {
      const status = ["rollout", "status", workload, "--watch=false"];
      const isDone = async () => (await kubectl(...status)).stdout.includes("successfully");
      await cluster.until(`${workload} to roll out`, isDone);
    }
    const isSteady = (pod) => hasCondition(pod, "Ready") && !pod.metadata.deletionTimestamp;
    await cluster.until("old pods to go", async () => (await pods("")).every(isSteady));
  }

  /** Waits until this pod's container has been started again and is ready. */
  function untilRestarted({ metadata, status }) {
    return cluster.until(`${metadata.name} to restart`, async () => {
      const [container] = (await get("pod", metadata.name)).status.containerStatuses;
      return container.ready && container.restartCount > status.containerStatuses[0].restartCount;
    });
  }

  async function record(name) {
    const records = await cluster.list("attestednodes");
    return records.find(({ spec }) => spec.nodeName === name);
  }

  return {
    kubectl,
    helm,
    get,
    install,
    upgrade: (...values) =>
      helm("upgrade", "constellation", CHART, "--reuse-values", ...set(values)),
    pods,
    untilRolledOut,
    untilRestarted,
    record,
    agentOn: async (node) => (await pods("agent")).find(({ spec }) => spec.nodeName === node.name),
    untilPhase: (name, phase) =>
      cluster.until(`${name} to be ${phase}`, async () =>
        [await record(name)].find((it) => it?.status?.phase === phase),
      ),
    isLabelled: async (name) =>
      (await cluster.get("node", name)).metadata.labels[ATTESTED_LABEL] === "true",
  };
}
