import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, test } from "vitest";
import { parse, stringify } from "yaml";
import { nodeDiskKey } from "../../lib/keys/derive.ts";
import { MasterSecret } from "../../lib/keys/master-secret.ts";
import { COMMAND, constellation } from "../support/command.ts";
import { createControlPlanes, ticketsAt } from "../support/outage.ts";
import { recordInPlaceOf } from "../support/recording-node.ts";
import { scratchFolder } from "../support/scratch.ts";
import { createSite, keyOpens } from "../support/site.ts";

const SECRET = "constellation-mastersecret.json";
const FILES = ["constellation-conf.yaml", SECRET, "constellation-state.yaml"];

const init = (folder) => constellation(["-C", folder, "-o", "json", "init"]);
const contentsOf = (folder) =>
  Object.fromEntries(readdirSync(folder).map((it) => [it, readFileSync(join(folder, it), "utf8")]));

describe("init", () => {
  test("makes private files whatever the umask, and a second run changes nothing", async () => {
    const folder = join(scratchFolder(), "new");
    const command = [process.execPath, COMMAND, "-C", folder, "-o", "json", "init"];
    const { stdout, stderr } = await execa("sh", ["-c", 'umask 0; exec "$@"', "sh", ...command]);
    const modeOf = (name) => statSync(join(folder, name)).mode & 0o777;
    expect(readdirSync(folder)).toEqual(FILES);
    expect([".", ...FILES].map(modeOf)).toEqual([0o700, 0o600, 0o600, 0o600]);
    expect(stderr).toContain("Back up the master secret now");

    const before = contentsOf(folder);
    expect(stdout + stderr).not.toContain(JSON.parse(before[SECRET]).key);
    expect((await init(folder)).json).toEqual({ ...JSON.parse(stdout), created: [] });
    expect(contentsOf(folder)).toEqual(before);
  });

  test("builds on a master secret that is there, and makes no new one once it is lost", async () => {
    const folder = scratchFolder();
    const secret = MasterSecret.generate().export();
    writeFileSync(join(folder, SECRET), secret);
    const { clusterId } = (await init(folder)).json;
    const made = contentsOf(folder);
    expect(made[SECRET]).toBe(secret);
    expect(parse(made["constellation-state.yaml"]).clusterValues.clusterID).toBe(clusterId);

    rmSync(join(folder, SECRET));
    const { status, json } = await init(folder);
    expect([status, json.error.code]).toEqual([1, "MASTER_SECRET_MISMATCH"]);
    expect(readdirSync(folder)).not.toContain(SECRET);
  });

  test("leaves a damaged master secret as it is", async () => {
    const folder = scratchFolder();
    writeFileSync(join(folder, SECRET), '{"key": "');
    expect((await init(folder)).status).toBe(2);
    expect(contentsOf(folder)).toEqual({ [SECRET]: '{"key": "' });
  });
});

describe("init -e", () => {
  async function blankNode(role = "control-plane") {
    const site = await createSite();
    const node = await (await site.node({ name: "first", role })).start();
    const policyFile = join(site.folder, "policy.yaml");
    writeFileSync(policyFile, stringify(site.policy({ role })));
    const run = (...args) => site.run("init", "-o", "json", "-e", node.ip, ...args);
    return { site, node, policyFile, run };
  }

  test("formats the disk of a node that fits --policy, and plain `recover` finds it", async () => {
    const { site, node, policyFile, run } = await blankNode();
    const { command } = await node.daemon.waitForLog("Waiting for decryption key");
    expect(command).toBe(`constellation init -e ${node.ip}:9999`);
    const { identity, disks, result } = (await run("--policy", policyFile)).json.node;
    expect(result).toBe("initialised");
    const key = nodeDiskKey(site.cluster.secret, identity, disks[0]);
    expect(await keyOpens(node.diskPath(), key)).toBe(true);

    await node.reboot();
    expect((await site.run("recover")).stdout).toContain("Recovered 1 node.");
  });

  test("without a policy needs --accept, and the same command can be run twice", async () => {
    const { node, run } = await blankNode();
    const shown = await run();
    expect([shown.status, shown.json.error.code]).toEqual([1, "NO_POLICY"]);
    expect(shown.stderr).toContain((await node.status()).identity);
    expect(ticketsAt(node)).toEqual([]);

    const accept = /--accept [0-9a-f]{64}/.exec(shown.stderr)[0].split(" ");
    expect((await run(...accept)).json.node.result).toBe("initialised");
    expect((await run(...accept)).json.node.result).toBe("already-unlocked");
    expect(ticketsAt(node)).toEqual(["granted"]);
  });

  test.each([
    ["a worker", "worker", [], "ROLE_REFUSED"],
    ["a node with no place for a seed", "control-plane", ["--seed-join-service"], "USAGE"],
  ])("sends nothing to %s", async (_, role, flags, code) => {
    const { node, policyFile, run } = await blankNode(role);
    expect((await run("--policy", policyFile, ...flags)).json.error.code).toBe(code);
    expect(ticketsAt(node)).toEqual([]);
  });

  test("sends no key and no seed to a node that has had its keys in this boot", async () => {
    const site = await createSite();
    const [node] = await createControlPlanes(site, 1);
    const received = await recordInPlaceOf(node, { unlocked: true });
    const { json } = await site.run("init", "-o", "json", "-e", node.ip, "--seed-join-service");
    expect(json.node.result).toBe("already-unlocked");
    expect(received).toEqual([]);
  });
});
