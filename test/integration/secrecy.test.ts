// Runs every flow under strace, which sees each argument list and each byte written to a file.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { expect, test } from "vitest";
import { nodeDiskKey, signingSeed } from "../../lib/keys/derive.ts";
import { COMMAND } from "../support/command.ts";
import { createSite } from "../support/site.ts";

const WRITES = "execve,write,pwrite64,writev,pwritev";

function spellings(bytes) {
  const hex = bytes.toString("hex");
  const texts = [hex, hex.toUpperCase(), bytes.toString("base64url"), [...bytes].join(",")];
  return [bytes, bytes.toString("base64").replace(/=+$/, ""), ...texts].map((it) =>
    Buffer.from(it),
  );
}

/** With -xx every string is escaped whole, and with -y each descriptor says what it is. */
function readTrace(path) {
  const bytesIn = (text) => Buffer.from(text.replaceAll("\\x", ""), "hex");
  return readFileSync(path, "latin1")
    .split("\n")
    .map((line) => {
      const strings = [...line.matchAll(/"((?:\\x..)*)"/g)].map(([, text]) => bytesIn(text));
      const target = bytesIn(/\(\d+<((?:\\x..)*)/.exec(line)?.[1] ?? "").toString();
      return { bytes: Buffer.concat(strings), isPipe: /^(socket|pipe):/.test(target) };
    });
}

test("no secret or key reaches a log, a metric, an argument list or a file", async () => {
  const site = await createSite();
  const traces = [];
  function strace() {
    traces.push(join(site.folder, `trace-${traces.length}`));
    const format = ["-xx", "-y", "-v", "-s", "70000", "-o", traces.at(-1)];
    // -D keeps the traced program our own child, so that signals reach it.
    return ["strace", "-D", "-f", "--seccomp-bpf", "-e", `trace=${WRITES}`, ...format];
  }
  const said = [];
  async function run(...args) {
    const [program, ...words] = [...strace(), process.execPath, COMMAND, "--debug", ...args];
    const options = { cwd: site.workspace.folder, reject: false, all: true };
    const { all, exitCode } = await execa(program, words, options);
    said.push(all);
    return exitCode;
  }
  async function finish(owner) {
    for (const path of ["/metrics", "/status"]) said.push(await (await owner.get(path)).text());
    await owner.daemon.stop();
    said.push(owner.daemon.logText());
  }

  const policies = [site.policy({ admission: "approve" })];
  const service = await site
    .joinService({ policies, args: ["--debug"] })
    .start({ prefix: strace() });
  const node = await site.node({ joinServices: [service.ip] });
  await node.start({ prefix: strace() });
  const { identity } = await node.waitForProblem("APPROVAL_PENDING");
  expect(await run("node", "approve", identity, "-e", service.ip)).toBe(0);
  const [{ uuid }] = (await node.waitFor("Ready")).disks;
  await finish(node);
  await (await node.reboot({ prefix: strace() })).waitFor("Ready");
  await finish(node);
  await finish(service);
  await node.reboot({ prefix: strace() });
  expect(await run("recover", "-e", node.ip, "-e", site.newIp(), "-o", "json")).toBe(1);
  await node.waitFor("Ready");
  await finish(node);
  expect(await run("disk", "inspect", node.diskPath())).toBe(0);

  const { secret } = site.cluster;
  const { key, salt } = JSON.parse(secret.export());
  const diskKey = nodeDiskKey(secret, identity, uuid);
  const secrets = [Buffer.from(key, "base64"), Buffer.from(salt, "base64"), signingSeed(secret)];
  const calls = traces.flatMap(readTrace);
  const bytesOf = (some) => Buffer.concat(some.map(({ bytes }) => bytes));
  const piped = bytesOf(calls.filter(({ isPipe }) => isPipe));
  const exposed = Buffer.concat([
    bytesOf(calls.filter((it) => !it.isPipe)),
    Buffer.from(said.join()),
  ]);

  // The trace would show a leak: it has the key on its way to cryptsetup, and that tool's arguments.
  expect([piped.includes(diskKey), exposed.includes("luksFormat")]).toEqual([true, true]);
  expect([...secrets, diskKey].flatMap(spellings).filter((it) => exposed.includes(it))).toEqual([]);
  expect(secrets.flatMap(spellings).filter((it) => piped.includes(it))).toEqual([]);
});
