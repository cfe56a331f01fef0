import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { createCluster } from "../../cli/mini/create.ts";
import { bootCluster } from "../../cli/mini/start.ts";
import { buildImage } from "../../cli/mini/vm/image.ts";
import { detectAccelerator } from "../../cli/mini/vm/qemu.ts";
import { Workspace } from "../../cli/workspace/workspace.ts";
import { ETCD_PORTS, etcdService, readAll, startWriting } from "../support/etcd.ts";
import { miniWorkspace } from "../support/mini.ts";
import { endpointsOf } from "../support/outage.ts";

async function startEtcdCluster({ folder, run, consoleOf }) {
  const image = await buildImage({
    report() {},
    extraPackages: ["etcd-server", "etcd-client"],
    extraFiles: etcdService,
  });
  const vm = { image, accelerator: await detectAccelerator(), extraPorts: ETCD_PORTS };
  const blueprint = { controlPlanes: 3, workers: 0, vm, diskMiB: 48 };
  const mini = await createCluster(new Workspace(folder), blueprint, { tiedToParent: true });
  onTestFinished(({ task }) => {
    if (task.result.state === "fail")
      console.error(mini.nodes.map(({ name }) => consoleOf(name)).join("\n"));
  });
  await bootCluster(mini, () => {});
  // A format takes long under emulation, so the owner starts all three at once.
  const initialise = ({ ip }) => run("init", "-e", ip, "--seed-join-service");
  const runs = await Promise.all(mini.nodes.map(initialise));
  expect(runs).toMatchObject(mini.nodes.map(() => ({ status: 0 })));
  return mini;
}

test("etcd keeps every acknowledged write through a reboot and a total outage", async ({
  annotate,
}) => {
  const owner = miniWorkspace();
  const mini = await startEtcdCluster(owner);
  const members = mini.nodes;
  const [rebooted, ...others] = members;
  const marker = randomUUID();
  const client = startWriting(members, marker);
  await client.makesProgress(members);

  await mini.powerOff([rebooted]);
  await mini.powerOn([rebooted]);
  await client.makesProgress(others);
  await mini.waitUntil([rebooted], "to return by itself", ({ phase }) => phase === "Ready");
  await client.makesProgress(members);

  // The client is still writing when the power goes.
  await mini.powerOff();
  const acknowledged = await client.stop();
  for (const { name } of members)
    expect(readFileSync(owner.diskOf(name)).includes(marker)).toBe(false);
  await mini.reboot(members);
  expect((await mini.reports()).map(({ phase }) => phase)).toEqual(
    members.map(() => "WaitingForKey"),
  );

  const { status, json } = await owner.run("recover", ...endpointsOf(members));
  expect(json).toMatchObject({ ok: true, quorum: { unlocked: 3, stillNeeded: 0 } });
  expect(status).toBe(0);
  for (const member of members) expect(await readAll(member)).toMatchObject(acknowledged);
  await startWriting(members, "after the outage").makesProgress(members);
  await annotate(`${Object.keys(acknowledged).length} acknowledged writes were on every member`);
});
