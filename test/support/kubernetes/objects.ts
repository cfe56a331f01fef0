// Reads, writes and waits for API objects through kubectl.
import { waitFor } from "../../../lib/base/wait.ts";

const PATIENCE = { timeoutMs: 480_000, intervalMs: 1500 };

export const hasCondition = (object, type) =>
  object?.status?.conditions?.some((it) => it.type === type && it.status === "True") ?? false;

export function objectsOf({ kubectl }) {
  /** Gives nothing if the object does not exist. */
  async function get(...args) {
    const { stdout } = await kubectl(["get", ...args, "--ignore-not-found", "--output=json"]);
    return stdout ? JSON.parse(stdout) : undefined;
  }

  const list = async (...args) => (await get(...args))?.items ?? [];
  const apply = (object) => kubectl(["apply", "--filename=-"], { input: JSON.stringify(object) });

  async function overview() {
    const args = ["get", "nodes,pods,events", "--all-namespaces", "--output=wide"];
    return (await kubectl(args, { reject: false, all: true })).all;
  }

  /** Waits for a condition, and shows the cluster on failure. */
  function until(what, probe) {
    return waitFor(what, probe, PATIENCE).catch(async (error) => {
      throw new Error(`${error.message}; the cluster:\n${await overview()}`);
    });
  }

  const isNodeReady = async (name) => hasCondition(await get("node", name), "Ready");
  const untilNodeIsReady = (name) => until(`${name} to be ready`, () => isNodeReady(name));
  return { get, list, apply, until, isNodeReady, untilNodeIsReady };
}
