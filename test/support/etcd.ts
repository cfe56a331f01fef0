// etcd on the control-plane nodes of a local cluster, and a client for its JSON gateway.
import { onTestFinished } from "vitest";
import { pause, waitFor } from "../../lib/base/wait.ts";

export const ETCD_PORTS = [2379, 2380];
/** Writing at full speed all the time would leave emulated machines no time to boot. */
const IDLE_INTERVAL_MS = 3000;
const PATIENCE = { timeoutMs: 240_000, intervalMs: 250 };

/** For `extraFiles`: each of three nodes starts its member once its state disk is mounted. */
export const etcdService = {
  // Without extents, etcd's two log files of 64 MB stay sparse, and a small disk holds them.
  // Integrity tags for a large one take minutes under emulation.
  "/etc/mke2fs.conf": `[fs_types]
ext4 = {
  features = has_journal,metadata_csum
  inode_size = 256
}
`,
  "/etc/mini/ready.d/etcd": `#!/bin/busybox sh
member() { echo "control-plane-$1=http://\${NODE_IP%.*}.1$1:2380"; }
# Under emulation, etcd would take half of the one processor from a JoinService that is starting.
renice -n 10 -p $$
exec etcd --name "$NODE_NAME" --data-dir /state/etcd --logger zap --log-level error \\
  --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls "http://$NODE_IP:2379" \\
  --listen-peer-urls http://0.0.0.0:2380 --initial-advertise-peer-urls "http://$NODE_IP:2380" \\
  --initial-cluster "$(member 0),$(member 1),$(member 2)" \\
  --heartbeat-interval 500 --election-timeout 5000
`,
};

const encode = (text) => Buffer.from(text).toString("base64");
const decode = (text) => Buffer.from(text, "base64").toString();

/** Gives nothing unless the member answered with success. */
async function call({ ip }, method, request) {
  const options = {
    method: "POST",
    body: JSON.stringify(request),
    signal: AbortSignal.timeout(15_000),
  };
  try {
    const response = await fetch(`http://${ip}:2379/v3/kv/${method}`, options);
    const answer = await response.json();
    return response.ok ? answer : undefined;
  } catch {
    return undefined;
  }
}

/** All that a member holds. The read is linearizable, so it waits for a quorum. */
export async function readAll(member) {
  const everything = { key: encode("\0"), range_end: encode("\0") };
  const read = () => call(member, "range", everything);
  const { kvs = [] } = await waitFor(`a quorum at ${member.name}`, read, PATIENCE);
  return Object.fromEntries(kvs.map(({ key, value }) => [decode(key), decode(value)]));
}

/** Keeps writing new keys through every member, and remembers those that were acknowledged. */
export function startWriting(members, marker) {
  const acknowledged = {};
  const counts = new Map(members.map((member) => [member, 0]));
  const stopped = new AbortController();
  let inAHurry = false;

  async function writeThrough(member) {
    for (let number = 0; number < 10_000 && !stopped.signal.aborted; number++) {
      const [key, value] = [`${member.name}/${number}`, `${marker} ${number}`];
      if (await call(member, "put", { key: encode(key), value: encode(value) })) {
        acknowledged[key] = value;
        counts.set(member, counts.get(member) + 1);
        if (inAHurry) continue;
      }
      await pause(IDLE_INTERVAL_MS, stopped.signal);
    }
  }
  const writers = Promise.all(members.map(writeThrough));

  async function stop() {
    stopped.abort();
    await writers;
    return acknowledged;
  }
  onTestFinished(stop);

  /** Writes at full speed until each of these members has acknowledged five more writes. */
  async function makesProgress(through) {
    const before = new Map(counts);
    const done = () => through.every((member) => counts.get(member) >= before.get(member) + 5);
    inAHurry = true;
    await waitFor(`writes through ${through.map(({ name }) => name)}`, done, PATIENCE);
    inAHurry = false;
  }
  return { makesProgress, stop };
}
