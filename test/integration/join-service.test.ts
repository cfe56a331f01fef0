import { existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { connectAsOwner } from "../../cli/admin-client.ts";
import { connectAttested } from "../../lib/atls/client.ts";
import { acceptAnyone, anonymous, proveEvidence } from "../../lib/atls/credentials.ts";
import { nodeDiskKey, poolDiskKey } from "../../lib/keys/derive.ts";
import { MasterSecret } from "../../lib/keys/master-secret.ts";
import { AdminService } from "../../lib/protocol/generated/constellation/v1/admin_pb.ts";
import { JoinService } from "../../lib/protocol/generated/constellation/v1/join_pb.ts";
import { encodeRequest } from "../../lib/protocol/ticket-codec.ts";
import { APPLICANTS, applicant } from "../support/applicant.ts";
import { constellation } from "../support/command.ts";
import { newDisk, request, usedDisk, ZEROS } from "../support/policies.ts";
import { createSite } from "../support/site.ts";

const NEW_KERNEL = "ab".repeat(32);
const SOON = { timeout: 30_000, interval: 100 };

async function start(fields = {}, args = []) {
  const site = await createSite();
  const policy = (more = {}) => site.policy({ tpm: APPLICANTS, ...fields, ...more });
  const service = await site.joinService({ policies: [policy()], args }).start();
  const node = (options = {}) => applicant(site, service, options);
  const recordFile = ({ identity }) => join(service.store, "nodes", `${identity}.json`);
  return { site, service, policy, node, recordFile };
}

describe("a ticket", () => {
  test("holds the cluster's ID and the keys of the identity that was attested", async () => {
    const { site, node } = await start();
    const [owner, thief] = [node(), node()];
    const disks = [usedDisk(), newDisk()];
    const keysOf = ({ identity }) =>
      disks.map(({ uuid }) => nodeDiskKey(site.cluster.secret, identity, uuid));

    const ticket = await owner.ask({ disks });
    expect(ticket).toMatchObject({ clusterId: site.cluster.id, name: "worker-0", seed: [] });
    expect(ticket.keys.map(({ key }) => key)).toEqual(keysOf(owner));

    const stolen = await thief.ask({ name: "worker-1", disks });
    expect(stolen.keys.map(({ key }) => key)).toEqual(keysOf(thief));
    expect(stolen.keys.map(({ previousKey }) => previousKey)).toEqual([undefined, undefined]);
    expect(keysOf(thief)).not.toContainEqual(ticket.keys[0].key);
  });

  test("holds one key for all the nodes of a pool", async () => {
    const { site, node } = await start({ binding: "pool", pool: "gpu" });
    const disk = newDisk();
    const first = await node().ask({ disks: [disk] });
    const second = await node().ask({ name: "worker-1", disks: [usedDisk(disk.uuid, "gpu")] });
    const key = poolDiskKey(site.cluster.secret, "gpu", disk.uuid);
    const expected = [{ key, binding: { type: "pool", pool: "gpu" } }];
    expect(first.keys).toMatchObject(expected);
    expect(second.keys).toMatchObject(expected);
  });

  test.each([
    ["oncePerBoot", "ALREADY_MARKED"],
    ["always", "granted"],
  ])("under keyRelease: %s is %s for a marked node", async (keyRelease, verdict) => {
    const { site, node } = await start({ keyRelease });
    const worker = node();
    await worker.ask();
    await worker.tpm.mark(site.cluster.id);
    expect(await worker.verdict({ disks: [usedDisk()] })).toBe(verdict);
    worker.tpm.reboot();
    expect(await worker.verdict({ disks: [usedDisk()] })).toBe("granted");
  });

  test.each([
    ["a control-plane node that is to be seeded", "control-plane", ["--seed-control-planes"], true],
    ["a worker", "worker", ["--seed-control-planes"], false],
    ["a control-plane node otherwise", "control-plane", [], false],
  ])("holds the master secret for %s: %s", async (_, role, args, holds) => {
    const { site, node } = await start({ role }, args);
    const { seed } = await node().ask({ role, wantsSeed: true });
    const secret = site.cluster.secret.export();
    expect(seed.some(({ content }) => content.includes(secret))).toBe(holds);
  });
});

test("a marked node cannot shed a strict policy by extending a PCR that only it pins", async () => {
  const { site, service, policy, node } = await start({ measurements: { 4: ZEROS, 9: ZEROS } });
  service.writePolicy(policy({ name: "lax", keyRelease: "always", measurements: { 4: ZEROS } }));
  await service.daemon.waitForLog(({ policies }) => policies?.length === 2);
  const worker = node();
  await worker.ask();
  await worker.tpm.mark(site.cluster.id);
  worker.tpm.pcrs.set(9, Buffer.alloc(32, 1));
  expect(await worker.verdict({ disks: [usedDisk()] })).toBe("ALREADY_MARKED");

  worker.tpm.reboot({ 9: NEW_KERNEL });
  await worker.ask({ disks: [usedDisk()] });
  await worker.tpm.mark(site.cluster.id);
  await expect.poll(() => worker.verdict({ disks: [usedDisk()] }), SOON).toBe("granted");
});

describe("a request", () => {
  test("is refused, and leaves no record, when it is malformed", async () => {
    const { service, node } = await start();
    const disk = newDisk();
    const requests = [
      { disks: [newDisk("measurementSecret")] },
      { disks: [newDisk("ca_emergency_ssh")] },
      { disks: [newDisk(`../${disk.uuid}`)] },
      { disks: [usedDisk(disk.uuid, "a/b")] },
      { disks: [disk, disk] },
      { disks: Array.from({ length: 17 }, () => newDisk()) },
      { role: "admin" },
      { name: "a\n{{.b}}\u001b[2J" },
      { name: "../store" },
    ];
    for (const fields of requests) expect(await node().verdict(fields)).toBe("REQUEST_INVALID");
    expect(readdirSync(join(service.store, "nodes"))).toEqual([]);
    expect(service.daemon.logs().filter(({ notJson }) => notJson)).toEqual([]);
  });

  test("for one name by many identities is granted to exactly one", async () => {
    const { service, node } = await start();
    const verdicts = await Promise.all(Array.from({ length: 12 }, () => node().verdict()));
    expect(verdicts.toSorted()).toEqual([...Array(11).fill("NAME_TAKEN"), "granted"]);
    expect(readdirSync(join(service.store, "nodes"))).toHaveLength(1);
  });

  test("reaches only the methods of its credential", async () => {
    const { site, service, node } = await start({ admission: "approve" });
    const { tpm, identity, verdict } = node();
    const connect = (prover) =>
      connectAttested(service.endpoint, { purpose: "join", prover, verifier: acceptAnyone });
    const refused = { code: "NOT_PERMITTED" };
    await expect(connect(anonymous)).rejects.toMatchObject(refused);

    using asNode = await connect(proveEvidence(tpm));
    const approval = asNode.call(AdminService.method.approveNode, { identity, ...request() });
    await expect(approval).rejects.toMatchObject(refused);
    await expect(asNode.call(AdminService.method.getSnapshot, {})).rejects.toMatchObject(refused);
    expect(await verdict()).toBe("APPROVAL_PENDING");

    using asOwner = await connectAsOwner(service.endpoint, site.cluster);
    const join = asOwner.call(JoinService.method.join, { request: encodeRequest(request()) });
    await expect(join).rejects.toMatchObject(refused);
  });
});

describe("the store", () => {
  test("takes in a new, a broken and a deleted policy without a restart", async () => {
    const { service, policy, node } = await start();
    const updated = node({ pcrs: { 4: NEW_KERNEL } });
    const file = join(service.store, "policies/nodes.yaml");
    expect(await updated.verdict()).toBe("MEASUREMENT_MISMATCH");

    service.writePolicy(policy({ measurements: { 4: NEW_KERNEL } }));
    await expect.poll(updated.verdict, SOON).toBe("granted");

    service.writePolicy(policy({ admision: "approve" }));
    const { problem } = await service.daemon.waitForLog("A policy file is refused");
    expect(problem.message).toContain('did you mean "admission"?');
    expect(await updated.verdict()).toBe("granted");
    expect(await (await service.get("/metrics")).text()).toContain(
      "constellation_store_problems 1",
    );

    rmSync(file);
    await expect.poll(updated.verdict, SOON).toBe("NO_POLICY");
  });

  test("keeps names through a kill", async () => {
    const { service, node } = await start();
    await node().ask();
    await service.daemon.stop("SIGKILL");
    await service.start();
    expect(await node().verdict()).toBe("NAME_TAKEN");
  });

  test("refuses a node whose record is revoked by hand, even with no policies folder", async () => {
    const { service, node, recordFile } = await start();
    const worker = node();
    await worker.ask();
    const record = JSON.parse(readFileSync(recordFile(worker), "utf8"));
    rmSync(join(service.store, "policies"), { recursive: true });
    writeFileSync(recordFile(worker), JSON.stringify({ ...record, revoked: true }));
    const metrics = async () => (await service.get("/metrics")).text();
    await expect.poll(metrics, SOON).toContain('constellation_nodes{phase="Revoked"} 1');
    expect(await worker.verdict()).toBe("NODE_REVOKED");
  });

  test("refuses a node whose record is damaged, and shows it to recover as revoked", async () => {
    const { site, service, node, recordFile } = await start();
    const worker = node();
    await worker.ask();
    writeFileSync(recordFile(worker), '{"revoked": True}');
    await expect.poll(worker.verdict, SOON).toBe("NOT_PERMITTED");
    await service.daemon.stop();
    await service.start();
    await site.run("node", "list", "-e", service.ip);
    const { nodes } = await site.workspace.snapshot(site.cluster);
    expect(nodes).toMatchObject([{ identity: worker.identity, revoked: true }]);
  });

  test("gives a name to a replacement's record once the old one is deleted", async () => {
    const { service, node, recordFile } = await start({ admission: "approve" });
    const [old, replacement] = [node(), node()];
    const write = (it) => {
      const fields = { identity: it.identity, name: "worker-0", role: "worker", approved: true };
      writeFileSync(recordFile(it), JSON.stringify({ version: 1, ...fields }));
    };
    write(old);
    await expect.poll(old.verdict, SOON).toBe("granted");
    write(replacement);
    await service.daemon.waitForLog(({ problem }) => problem?.message.includes("belongs to"));
    rmSync(recordFile(old));
    await expect.poll(replacement.verdict, SOON).toBe("granted");
  });

  test("serves a rejoin, and no first join, when it cannot be written", async () => {
    const { service, node } = await start();
    const nodes = join(service.store, "nodes");
    renameSync(nodes, `${nodes}.away`);
    expect(await node().verdict({ disks: [usedDisk()] })).toBe("granted");
    expect(await node().verdict({ name: "new" })).toBe("FILE_UNWRITABLE");
  });

  test("holds no more than 1000 pending nodes, and still serves the approved", async () => {
    const { service, node, recordFile } = await start({ admission: "approve" });
    await service.daemon.stop();
    const approved = node();
    const identities = Array.from({ length: 1000 }, (_, index) => `${index}`.padStart(64, "0"));
    for (const identity of [...identities, approved.identity]) {
      const fields = { name: "a", role: "worker", approved: identity === approved.identity };
      writeFileSync(recordFile({ identity }), JSON.stringify({ version: 1, identity, ...fields }));
    }
    await service.start();
    expect([await node().verdict(), await approved.verdict()]).toEqual(["STORE_FULL", "granted"]);
  });
});

describe("the daemon", () => {
  test("writes one audit line for each decision, and counts it", async () => {
    const { service, node } = await start();
    const [good, changed] = [node(), node({ pcrs: { 4: NEW_KERNEL } })];
    const disk = usedDisk();
    await good.ask();
    await good.ask({ disks: [disk] });
    await changed.verdict({ name: "worker-1" });
    await node({ quote: { nonce: Buffer.alloc(32) } }).verdict();

    await expect.poll(service.daemon.audits).toMatchObject([
      { who: { identity: good.identity, name: "worker-0" }, what: "join", verdict: "granted" },
      { what: "rejoin", why: "matches set current of policy nodes", disks: [disk.uuid] },
      {
        who: { identity: changed.identity },
        verdict: "refused",
        why: expect.stringContaining(`PCR 4 is ${NEW_KERNEL}`),
      },
      { who: { remote: expect.stringMatching(/^127\./) }, code: "EVIDENCE_REFUSED" },
    ]);
    const metrics = await (await service.get("/metrics")).text();
    expect(metrics).toContain('{what="join",verdict="refused",code="MEASUREMENT_MISMATCH"} 1');
    expect(metrics).toContain('constellation_nodes{phase="Attested"} 1');
  });

  test("answers health checks, and stops cleanly on SIGTERM with a connection open", async () => {
    const { site, service } = await start();
    const statuses = ["/healthz", "/readyz", "/other"].map(
      async (it) => (await service.get(it)).status,
    );
    expect(await Promise.all(statuses)).toEqual([200, 200, 404]);
    using _open = await connectAsOwner(service.endpoint, site.cluster);
    expect((await service.daemon.stop("SIGTERM")).exitCode).toBe(0);
    expect(service.daemon.logs().at(-1).msg).toBe("JoinService stopping");
  });

  test("does not start without the master secret or with another, and never makes one", async () => {
    const { site, service } = await start();
    await service.daemon.stop();
    const other = join(site.folder, "other.json");
    const run = () =>
      constellation(["join-service", "--master-secret", other, "--store", service.store]);

    const missing = await run();
    expect([missing.status, JSON.parse(missing.stderr).problem.code]).toEqual([
      2,
      "FILE_UNREADABLE",
    ]);
    expect(existsSync(other)).toBe(false);

    writeFileSync(other, MasterSecret.generate().export());
    const wrong = await run();
    expect(wrong.status).toBe(1);
    expect(JSON.parse(wrong.stderr).problem.code).toBe("MASTER_SECRET_MISMATCH");
  });
});
