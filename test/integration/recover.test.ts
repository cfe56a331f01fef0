import { randomUUID } from "node:crypto";
import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { toBinary } from "@bufbuild/protobuf";
import { execa } from "execa";
import { beforeAll, beforeEach, describe, expect, onTestFinished, test } from "vitest";
import { stringify } from "yaml";
import { waitFor } from "../../lib/base/wait.ts";
import { nodeDiskKey } from "../../lib/keys/derive.ts";
import { MasterSecret } from "../../lib/keys/master-secret.ts";
import { UnlockRequestSchema } from "../../lib/protocol/generated/constellation/v1/recovery_pb.ts";
import { suiteCleanups } from "../support/cleanups.ts";
import { COMMAND, constellation } from "../support/command.ts";
import { atRandom, roundRobin, startBalancer } from "../support/load-balancer.ts";
import {
  bootFirmware,
  copyWorkspace,
  createControlPlanes,
  endpointsOf,
  phasesOf,
  ticketsAt,
} from "../support/outage.ts";
import { recordInPlaceOf } from "../support/recording-node.ts";
import { scratchFolder } from "../support/scratch.ts";
import { createSite, keyOpens } from "../support/site.ts";

const WAITING = "WaitingForKey";
const defer = suiteCleanups();
let [site, nodes, first, second, third] = [];

beforeAll(async () => {
  site = await createSite({ defer });
  nodes = await createControlPlanes(site, 3);
  [first, second, third] = nodes;
});

/** Each test begins after a total outage. A node that the last test left as it was stays up. */
const untouched = new Set();
beforeEach(() => Promise.all(nodes.map(makeWait)));

async function makeWait(node) {
  const status = await node.status().catch(() => undefined);
  if (untouched.has(node.daemon) && status?.phase === WAITING) return;
  untouched.add((await node.reboot()).daemon);
}

const recover = (...args) => site.run("recover", "-o", "json", ...args);
const resultsOf = ({ json }) => json.nodes.map(({ result }) => result);
const balance = (backends, options = {}) =>
  startBalancer({ ip: site.newIp(), backends: backends.map(({ ip }) => ip), ...options });

/** Starts `recover --wait`, and resolves once it has said that it is waiting. */
async function startWaiting(...args) {
  const words = ["-C", site.workspace.folder, "-o", "json", "recover", "--wait", ...args];
  const child = execa(process.execPath, [COMMAND, ...words], { reject: false });
  onTestFinished(() => child.kill("SIGKILL"));
  let progress = "";
  child.stderr.on("data", (chunk) => {
    progress += chunk;
  });
  await waitFor("recover to wait", () => progress.includes("Waiting"), { timeoutMs: 60_000 });
  const ended = child.then(({ exitCode, stdout }) => ({ exitCode, json: JSON.parse(stdout) }));
  return { progress, ended };
}

describe("a list of endpoints", () => {
  test("is recovered, with a row for each node, and a second run changes nothing", async () => {
    const args = ["recover", "-e", `${first.ip},${second.ip}:9999`, "-e", third.ip];
    const { status, stdout } = await site.run(...args);
    expect(stdout.split("\n").map((line) => line.split(/ {2,}/))).toEqual([
      ...nodes.map(() => ["Pushed recovery key."]),
      ["ENDPOINT", "NODE", "IDENTITY", "DISK", "RESULT"],
      ...nodes.map(({ ip, name, identity, uuid }) => [
        `${ip}:9999`,
        name,
        identity.slice(0, 12),
        uuid,
        "recovered",
      ]),
      [""],
      ["Recovered 3 nodes."],
      ["Quorum: reached, with 3 of 3 control-plane nodes seen unlocked."],
    ]);
    expect(status).toBe(0);
    expect(await phasesOf(nodes)).toEqual(["Ready", "Ready", "Ready"]);

    const again = await site.run(...args);
    expect(again.status).toBe(0);
    expect(again.stdout.match(/already-unlocked/g)).toHaveLength(3);
    expect(again.stdout).not.toContain("Pushed");
    expect(nodes.map(ticketsAt)).toEqual([["granted"], ["granted"], ["granted"]]);
  });

  test("comes from a file, with comments and repeats, and --dry-run sends nothing", async () => {
    const file = join(scratchFolder(), "endpoints");
    writeFileSync(file, `# rack 1\r\n${first.ip}\r\n\n ${second.ip}:9999 # top\n${first.ip}:9999`);
    const run = await recover("--endpoints-file", file, "-e", third.ip, "--dry-run");
    expect(run.json.nodes.map(({ name, result }) => [name, result])).toEqual(
      [third, first, second].map(({ name }) => [name, "would-recover"]),
    );
    expect(run.status).toBe(0);
    expect(await phasesOf(nodes)).toEqual([WAITING, WAITING, WAITING]);
    expect(nodes.flatMap(ticketsAt)).toEqual([]);
  });

  test("defaults to the state file's, and the quorum line says what is still needed", async () => {
    const { workspace, run } = copyWorkspace(site);
    await workspace.setClusterHost(second.ip);
    const { status, stdout } = await run("recover");
    expect(stdout).toContain(
      "Quorum: still needs 1 control-plane node (1 of 3 control-plane nodes seen unlocked; it takes 2).",
    );
    expect(stdout).toContain("Not seen by this run, and perhaps up already: cp-0, cp-2.");
    expect(status).toBe(0);
    expect(await phasesOf(nodes)).toEqual([WAITING, "Ready", WAITING]);
  });

  test("with one that cannot be reached ends with status 1, and recovers the others", async () => {
    const dead = site.newIp();
    const { status, json, stderr } = await recover("-e", dead, "-e", first.ip);
    const { name, identity, uuid } = first;
    const problem = { code: "UNREACHABLE", message: expect.any(String), next: expect.any(String) };
    expect(json).toEqual({
      ok: false,
      nodes: [
        { endpoint: `${dead}:9999`, result: "unreachable", disks: [], checks: [], problem },
        {
          endpoint: `${first.ip}:9999`,
          result: "recovered",
          name,
          role: "control-plane",
          identity,
          disks: [uuid],
          checks: [],
        },
      ],
      quorum: { controlPlanes: 3, size: 2, unlocked: 1, stillNeeded: 1, notSeen: ["cp-1", "cp-2"] },
      missing: { nodes: 0, disks: [] },
    });
    expect(stderr).toContain("Pushed recovery key.");
    expect(status).toBe(1);
  });

  test.each([
    ["all at once", [], 3, [false, false, false]],
    ["no more at once than --concurrency", ["--concurrency", "2"], 2, [false, false, true]],
  ])("is worked on %s", async (_, flags, together, expected) => {
    const cameAfterAnAnswer = [];
    const gate = Promise.withResolvers();
    let answered = false;
    function admit() {
      if (cameAfterAnAnswer.push(answered) === together) gate.resolve();
      return gate.promise;
    }
    function onAnswer() {
      answered = true;
    }
    const gates = await Promise.all(nodes.map((node) => balance([node], { admit, onAnswer })));
    expect((await recover(...endpointsOf(gates), "--dry-run", ...flags)).status).toBe(0);
    expect(cameAfterAnAnswer).toEqual(expected);
  });
});

describe("one load balancer address", () => {
  test("reaches every node behind it, and sends each one ticket", async () => {
    const { ip } = await balance(nodes, { pick: roundRobin });
    const run = await recover("-e", ip);
    expect(run.json.nodes.map(({ name, result }) => [name, result])).toEqual(
      nodes.map(({ name }) => [name, "recovered"]),
    );
    expect(run.status).toBe(0);
    expect(nodes.map(ticketsAt)).toEqual([["granted"], ["granted"], ["granted"]]);
  });

  test("that picks at random gives each node once", async () => {
    const { ip } = await balance(nodes, { pick: atRandom });
    const run = await recover("-e", ip, "--dry-run", "--expect", "3", "--wait");
    expect(run.json.nodes.map(({ name }) => name)).toEqual(["cp-0", "cp-1", "cp-2"]);
    expect(run.status).toBe(0);
  });

  test("with a dead node behind it is no success, unless --expect is met", async () => {
    const { ip } = await balance([first, { ip: site.newIp() }, second]);
    const run = await recover("-e", ip, "--dry-run");
    expect(resultsOf(run)).toEqual(["would-recover", "would-recover", "unreachable"]);
    expect(run.json.nodes[2].problem.message).toContain("one behind this address may be down");
    expect(run.status).toBe(1);
    expect((await recover("-e", ip, "--dry-run", "--expect", "2")).status).toBe(0);
  });

  test("that hides a node falls short of --expect", async () => {
    const { ip } = await balance([first, second]);
    const { status, stdout } = await site.run("recover", "-e", ip, "--dry-run", "--expect", "3");
    expect(stdout).toContain("Missing: 1 node that --expect asks for.");
    expect(status).toBe(1);
  });
});

describe("--disk-uuid", () => {
  test("recovers only the node that holds the disk, in either case of letters", async () => {
    const { ip } = await balance(nodes);
    const run = await recover("-e", ip, "--disk-uuid", third.uuid.toUpperCase());
    expect(run.json.nodes).toMatchObject([{ name: "cp-2", result: "recovered" }]);
    expect(run.status).toBe(0);
    expect(await phasesOf(nodes)).toEqual([WAITING, WAITING, "Ready"]);
  });

  test("sends nothing to a node with another disk", async () => {
    const run = await recover("-e", first.ip, "--disk-uuid", second.uuid);
    expect(run.json.nodes).toMatchObject([{ result: "skipped", disks: [first.uuid] }]);
    expect(run.status).toBe(1);
    expect(ticketsAt(first)).toEqual([]);
  });

  test("is no success while one of the disks is not found", async () => {
    const lost = randomUUID();
    const disks = ["--disk-uuid", first.uuid, "--disk-uuid", lost];
    const { status, json } = await recover("-e", first.ip, ...disks, "--dry-run");
    expect(json.missing.disks).toEqual([lost]);
    expect(status).toBe(1);
  });
});

describe("--wait", () => {
  test("recovers a node that boots later", async () => {
    await second.powerCut();
    const { progress, ended } = await startWaiting(...endpointsOf([first, second]));
    expect(progress).toContain(`Waiting for ${second.ip}:9999`);
    await second.start();
    const run = await ended;
    expect(resultsOf(run)).toEqual(["recovered", "recovered"]);
    expect(run.exitCode).toBe(0);
  });

  test("waits behind a load balancer for the disk that was asked for", async () => {
    await second.powerCut();
    const backends = [first.ip];
    const { ip } = await startBalancer({ ip: site.newIp(), backends });
    const { ended } = await startWaiting("-e", ip, "--disk-uuid", second.uuid);
    backends.push((await second.start()).ip);
    expect((await ended).json).toMatchObject({
      ok: true,
      nodes: [{ name: "cp-1", result: "recovered" }],
    });
  });

  test("gives up after --timeout", async () => {
    const run = await recover("-e", site.newIp(), "--wait", "--timeout", "1");
    expect(resultsOf(run)).toEqual(["unreachable"]);
    expect(run.status).toBe(1);
  });
});

describe("a wrong master secret", () => {
  function writeWrongSecret() {
    const file = join(scratchFolder(), "other.json");
    writeFileSync(file, MasterSecret.generate().export());
    return file;
  }

  test("is caught by the state file before any node is called", async () => {
    const balancer = await balance(nodes);
    const run = await recover("-e", balancer.ip, "--master-secret", writeWrongSecret());
    expect(run.json.error.code).toBe("MASTER_SECRET_MISMATCH");
    expect(run.stderr).toContain("wrong master secret");
    expect([run.status, balancer.calls()]).toEqual([1, 0]);
  });

  test("is caught by the node where there is no state file, and the node waits on", async () => {
    const args = ["recover", "-e", first.ip, "--master-secret", writeWrongSecret()];
    const { status, stdout } = await constellation(args, { cwd: scratchFolder() });
    expect(stdout).toContain("wrong master secret");
    expect(stdout).not.toContain("attestation");
    expect(status).toBe(1);
    expect(await phasesOf([first])).toEqual([WAITING]);
    expect(ticketsAt(first)).toEqual([]);
  });
});

describe("a node that fails attestation", () => {
  test("is named with its register and keeps waiting, while the others recover", async () => {
    await bootFirmware(second, "version 2");
    const { status, stdout } = await site.run("recover", ...endpointsOf(nodes));
    expect(stdout).toContain(`cp-1 at ${second.ip}:9999: the node fails attestation: pcr.4`);
    expect(stdout).toMatch(/failed pcr\.4: PCR 4 is [0-9a-f]{64}, expected 0{64}/);
    expect(stdout).not.toContain("master secret");
    expect(status).toBe(1);
    expect(await phasesOf(nodes)).toEqual(["Ready", WAITING, "Ready"]);
    expect(ticketsAt(second)).toEqual([]);
  });

  test("is accepted only with the digest of that machine and that boot", async () => {
    const changed = [first, second, third];
    await Promise.all(changed.map((node) => bootFirmware(node, "version 2")));
    const digests = (await recover(...endpointsOf(changed))).json.nodes.map((it) => it.digest);
    await bootFirmware(second, "version 3");

    const accept = ["--accept", digests[0], "--accept", digests[1]];
    const run = await recover(...endpointsOf(changed), ...accept);
    expect(resultsOf(run)).toEqual(["recovered", "refused", "refused"]);
    expect(run.json.nodes[0].checks).toMatchObject([{ name: "pcr.4", ok: false }]);
    expect([second, third].flatMap(ticketsAt)).toEqual([]);

    const rest = run.json.nodes.slice(1).flatMap(({ digest }) => ["--accept", digest]);
    const again = await recover(...endpointsOf(changed), ...accept, ...rest);
    expect(resultsOf(again)).toEqual(["already-unlocked", "recovered", "recovered"]);
    expect(again.status).toBe(0);
  });

  test("is refused for a register in the config file, though the policy matches", async () => {
    const { workspace, run } = copyWorkspace(site);
    const attestation = { qemuVTPM: { measurements: { 7: "ab".repeat(32) } } };
    writeFileSync(
      workspace.path("constellation-conf.yaml"),
      stringify({ version: "v4", attestation }),
    );
    const { json } = await run("recover", "-o", "json", "-e", first.ip);
    expect(json.nodes).toMatchObject([{ result: "refused", checks: [{ name: "config.pcr.7" }] }]);
  });

  test("cannot be accepted once it is revoked, and does not count for the quorum", async () => {
    await bootFirmware(first, "version 2");
    const [{ digest }] = (await recover("-e", first.ip)).json.nodes;
    const { workspace, run } = copyWorkspace(site);
    const snapshot = await workspace.snapshot(site.cluster);
    snapshot.nodes.find(({ name }) => name === first.name).revoked = true;
    await workspace.saveSnapshot(site.cluster, snapshot);

    const { status, json } = await run("recover", "-o", "json", "-e", first.ip, "--accept", digest);
    expect(json.nodes).toMatchObject([{ result: "refused", problem: { code: "NODE_REVOKED" } }]);
    expect(json.nodes[0].digest).toBeUndefined();
    expect([status, json.quorum.controlPlanes]).toEqual([1, 2]);
    expect(ticketsAt(first)).toEqual([]);
  });
});

test("the master secret and an IP address are enough, once the owner confirms", async () => {
  const secret = site.workspace.path("constellation-mastersecret.json");
  const args = ["recover", "-e", first.ip, "--master-secret", secret];
  const shown = await constellation(args, { cwd: scratchFolder() });
  expect(shown.stdout).toContain(`identity: ${first.identity}`);
  expect([shown.status, ticketsAt(first)]).toEqual([1, []]);

  const accept = /--accept [0-9a-f]{64}/.exec(shown.stdout)[0].split(" ");
  const run = await constellation([...args, ...accept], { cwd: scratchFolder() });
  expect(run.stdout).toContain("Pushed recovery key.");
  expect(run.status).toBe(0);
  expect(await phasesOf([first])).toEqual(["Ready"]);
});

test("a node gets its own key and never the master secret, even if it asks", async () => {
  const received = await recordInPlaceOf(first, { wantsSeed: true });
  expect((await recover("-e", first.ip)).status).toBe(0);
  expect(received).toHaveLength(1);
  const bytes = Buffer.from(toBinary(UnlockRequestSchema, received[0]));
  expect(bytes.includes(nodeDiskKey(site.cluster.secret, first.identity, first.uuid))).toBe(true);
  expect(received[0].ticket).toMatchObject({ keys: [{ uuid: first.uuid }], seed: [] });
  const secret = Buffer.from(JSON.parse(site.cluster.secret.export()).key, "base64");
  for (const form of [secret, secret.toString("hex"), secret.toString("base64")]) {
    expect(bytes.includes(form)).toBe(false);
  }
});

test("a node that came back by itself needs nothing, and counts for the quorum", async () => {
  const service = site.joinService({ policies: [site.policy({ role: "control-plane" })] });
  await service.start({ defer: onTestFinished });
  first.config.joinServices = [service.ip];
  onTestFinished(() => delete first.config.joinServices);
  await (await first.reboot()).waitFor("Ready");

  const run = await recover(...endpointsOf([first, second]));
  expect(resultsOf(run)).toEqual(["already-unlocked", "recovered"]);
  expect([run.status, run.json.quorum.stillNeeded]).toEqual([0, 0]);
  expect(ticketsAt(first)).toEqual(["granted"]);
});

test("a waiting node's console says why it waits, and gives a command that works", async () => {
  const dead = site.newIp();
  first.config.joinServices = [dead];
  onTestFinished(() => delete first.config.joinServices);
  await first.reboot();
  const line = await first.daemon.waitForLog("Waiting for decryption key");
  expect(line.diskUuids).toEqual([first.uuid]);
  expect(line.why).toContain(`cannot connect to ${dead}:30090`);
  expect(line.command).toBe(`constellation recover -e ${first.ip}:9999`);

  const run = await constellation(line.command.split(" ").slice(1), { cwd: site.workspace.folder });
  expect(run.status).toBe(0);
  expect(await phasesOf([first])).toEqual(["Ready"]);
});

describe("a node with another disk than it had", () => {
  const newNode = () => site.node({ name: "spare", role: "control-plane" });

  test("is not formatted if the disk is blank", async () => {
    const node = await (await newNode()).start({ defer: onTestFinished });
    const run = await recover("-e", node.ip);
    expect(run.json.nodes).toMatchObject([{ result: "failed", problem: { code: "DISK_BLANK" } }]);
    expect([run.status, ticketsAt(node)]).toEqual([1, []]);
  });

  test("is not ready while the disk is missing", async () => {
    const node = await newNode();
    node.config.disks[0].device = node.diskPath("absent");
    await node.start({ defer: onTestFinished });
    const { status, json } = await recover("-e", node.ip);
    expect(json.nodes).toMatchObject([
      { result: "not-ready", problem: { code: "DEVICE_MISSING" } },
    ]);
    expect(status).toBe(1);
  });

  test("opens another machine's disk only after a confirmed --rebind-from", async () => {
    const node = await newNode();
    copyFileSync(first.diskPath(), node.diskPath());
    await node.start({ defer: onTestFinished });
    const [plain] = (await recover("-e", node.ip)).json.nodes;
    expect(plain).toMatchObject({ result: "failed", problem: { code: "DISK_OTHER_IDENTITY" } });

    const rebind = ["-e", node.ip, ...plain.problem.next.split("<this node> ")[1].split(" ")];
    const [shown] = (await recover(...rebind)).json.nodes;
    expect(shown).toMatchObject({ result: "refused", checks: [{ name: "disk.rebind" }] });
    expect(resultsOf(await recover(...rebind, "--accept", shown.digest))).toEqual(["recovered"]);
    const opensWith = (identity) =>
      keyOpens(node.diskPath(), nodeDiskKey(site.cluster.secret, identity, first.uuid));
    expect([await opensWith(shown.identity), await opensWith(first.identity)]).toEqual([
      true,
      false,
    ]);
  });
});

test.each([
  ["no endpoint", [], "USAGE"],
  ["a malformed endpoint", ["-e", "127.0.0.1:port"], "USAGE"],
  ["a missing file of endpoints", ["--endpoints-file", "absent"], "FILE_UNREADABLE"],
  ["a disk UUID that is none", ["--disk-uuid", "measurementSecret"], "USAGE"],
])("%s ends with status 2", async (_, args, code) => {
  const { status, json } = await recover(...args);
  expect([status, json.error.code]).toEqual([2, code]);
});
