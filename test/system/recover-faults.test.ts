import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, test } from "vitest";
import { meetNode } from "../../cli/recovery/node-client.ts";
import { issueTicket } from "../../lib/admission/ticket.ts";
import { markedValue } from "../../lib/attestation/mark.ts";
import { toolPath } from "../../lib/base/tool.ts";
import { waitFor } from "../../lib/base/wait.ts";
import { openTpmSource } from "../../lib/evidence/tpm-source.ts";
import { COMMAND } from "../support/command.ts";
import { startBalancer } from "../support/load-balancer.ts";
import { between, createNetwork, from, oneIn } from "../support/namespaces.ts";
import { createControlPlanes, endpointsOf, ticketsAt } from "../support/outage.ts";
import { createSite } from "../support/site.ts";

const PATIENCE = { timeoutMs: 180_000 };

const stepsAt = (node) => node.daemon.logs().flatMap(({ step }) => step ?? []);
const joinServiceOf = (site, ip) =>
  site.joinService({ ip, policies: [site.policy({ role: "control-plane" })] });

/** Stops the agent first, so that its log is complete. */
async function expectOpenedOnce(site, node, steps = ["map"]) {
  await node.daemon.waitForLog((line) => line.what === "unlock", PATIENCE.timeoutMs);
  await node.daemon.stop();
  expect(stepsAt(node)).toEqual(steps);
  expect(ticketsAt(node).filter((verdict) => verdict !== "unused")).toEqual(["granted"]);
  const tpm = await openTpmSource({ address: node.tpm.address });
  expect(await tpm.readMark()).toBe(markedValue(site.cluster.id));
}

describe("across network namespaces", () => {
  /** Nodes that are powered off, two JoinServices and the owner, each on a host of its own. */
  async function createOutage(count) {
    const [site, network] = [await createSite(), await createNetwork()];
    const nodes = await createControlPlanes(site, count);
    const [owner, ...services] = await Promise.all([1, 2, 3].map(network.addHost));
    await Promise.all(services.map(({ ip, prefix }) => joinServiceOf(site, ip).start({ prefix })));
    for (const node of nodes) {
      await node.powerCut();
      const { ip } = Object.assign(node, await network.addHost());
      const joinServices = services.map((service) => service.ip);
      Object.assign(node.config, { recoveryListen: ip, healthListen: ip, joinServices });
    }

    async function recover(...args) {
      const command = [process.execPath, COMMAND, "-C", site.workspace.folder, "-o", "json"];
      const [program, ...words] = [...owner.prefix, ...command, "recover", ...args];
      const { exitCode, stdout } = await execa(program, words, { reject: false });
      return { exitCode, results: JSON.parse(stdout).nodes.map(({ result }) => result) };
    }
    const boot = () => Promise.all(nodes.map((node) => node.reboot({ prefix: node.prefix })));
    const expectEachOpenedOnce = () => Promise.all(nodes.map((it) => expectOpenedOnce(site, it)));
    return { network, nodes, services, owner, boot, recover, expectEachOpenedOnce };
  }

  test("each node takes the way that a partition leaves it, or waits for it to heal", async () => {
    const { network, nodes, services, boot, recover, expectEachOpenedOnce } = await createOutage(3);
    const [halfCut, ownerOnly, alone] = nodes;
    await network.drop(
      between(halfCut, services[0]),
      ...services.map((service) => between(ownerOnly, service)),
      from(alone),
    );
    await boot();
    const { who } = await halfCut.daemon.waitForLog("unlock granted");
    expect(who.remote).toBe(`${services[1].ip}:30090`);
    const startedAt = performance.now();
    expect(await recover(...endpointsOf(nodes))).toEqual({
      exitCode: 1,
      results: ["already-unlocked", "recovered", "unreachable"],
    });
    // The kernel would go on trying the silent host for two minutes.
    expect(performance.now() - startedAt).toBeLessThan(60_000);
    expect((await alone.daemon.waitForLog("Waiting for decryption key")).code).toBe("TIMEOUT");
    expect(stepsAt(alone)).toEqual([]);

    await network.heal();
    await expectEachOpenedOnce();
  });

  test("rejoin and recovery race while one packet in five is lost", async () => {
    const { network, nodes, boot, recover, expectEachOpenedOnce } = await createOutage(3);
    await network.drop("meta l4proto tcp");
    await boot();
    await network.drop(oneIn(5));
    const { exitCode, results } = await recover(...endpointsOf(nodes), "--wait");
    expect(exitCode).toBe(0);
    await expectEachOpenedOnce();
    const opener = (node) => node.daemon.logs().find(({ msg }) => msg === "unlock granted").who;
    expect(results).toEqual(
      nodes.map((node) => (opener(node).identity === "owner" ? "recovered" : "already-unlocked")),
    );
    expect(await network.droppedPackets()).toBeGreaterThan(10);
  });
});

describe("a JoinService that is killed after it has granted a key, before the key arrives", () => {
  async function killInMidCall(site, node) {
    const service = await joinServiceOf(site, site.newIp()).start();
    const doomed = service.daemon;
    async function onAnswer() {
      if (service.daemon !== doomed) return;
      if (!(await (await service.get("/metrics")).text()).includes('verdict="granted"')) return;
      await doomed.stop("SIGKILL");
      throw new Error("the answer is lost");
    }
    const way = { ip: site.newIp(), backends: [service.ip], port: 30090, onAnswer };
    node.config.joinServices = [(await startBalancer(way)).ip];
    await node.reboot();
    await doomed.ended;
    await node.daemon.waitForLog("Waiting for decryption key");
    expect(stepsAt(node)).toEqual([]);
    await service.start();
    return doomed.audits().map(({ msg }) => msg);
  }

  test("lets a returning node open its disk once it is back", async () => {
    const site = await createSite();
    const [node] = await createControlPlanes(site, 1);
    expect(await killInMidCall(site, node)).toEqual(["rejoin granted"]);
    await expectOpenedOnce(site, node);
  });

  test("lets a new node format its disk once it is back", async () => {
    const site = await createSite();
    const node = await site.node({ name: "new", role: "control-plane" });
    expect(await killInMidCall(site, node)).toEqual(["join granted"]);
    await expectOpenedOnce(site, node, ["claim", "write-header", "make-filesystem", "map"]);
  });
});

describe("a second ticket that arrives while the first is opening the disk", () => {
  /** Puts a gate before the real cryptsetup, for an agent that is started with `env`. */
  function holdCryptsetup(site) {
    const folder = join(site.folder, "gate");
    const script = `#!/bin/sh
      touch "$GATE/entered"
      for _ in $(seq 2000); do [ -e "$GATE/released" ] && break; sleep 0.05; done
      PATH=$REAL_PATH exec cryptsetup "$@"`;
    mkdirSync(folder);
    writeFileSync(join(folder, "cryptsetup"), script, { mode: 0o700 });
    return {
      env: { GATE: folder, REAL_PATH: toolPath(), PATH: `${folder}:${process.env.PATH}` },
      entered: () => waitFor("cryptsetup", () => existsSync(join(folder, "entered")), PATIENCE),
      release: () => writeFileSync(join(folder, "released"), ""),
    };
  }

  test("waits its turn, and is told that the disk is open", async () => {
    const site = await createSite();
    const [node] = await createControlPlanes(site, 1);
    node.config.joinServices = [(await joinServiceOf(site, site.newIp()).start()).ip];
    const gate = holdCryptsetup(site);
    await node.reboot({ env: gate.env });
    await gate.entered();

    const meet = () => meetNode({ host: node.ip, port: 9999 }, site.cluster);
    using owner = await meet();
    const { name, role, disks } = owner.request;
    const opened = owner.unlock(
      issueTicket(site.cluster, { identity: node.identity, name, role, disks }),
    );
    // A whole attestation takes many round trips, so the ticket has arrived by its end.
    using witness = await meet();
    expect(witness.unlocked).toBe(false);
    gate.release();

    expect(await opened).toBe(false);
    await expectOpenedOnce(site, node);
    expect(ticketsAt(node)).toEqual(["granted", "unused"]);
  });
});
