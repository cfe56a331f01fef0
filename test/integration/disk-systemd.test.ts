import { mkdirSync, readFileSync, readlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { execa } from "execa";
import { expect, test } from "vitest";
import { scratchFolder } from "../support/scratch.ts";

const NAME = "constellation-node-agent.service";
const JOIN = "constellation-kubeadm-join.service";
const shipped = (name) => readFileSync(new URL(`../../systemd/${name}`, import.meta.url), "utf8");
const UNIT = shipped(NAME);
const UNITS = "etc/systemd/system";

/** A node image with nothing but the units, the agent's enabled, and a kubelet. */
async function imageWith({ unit = UNIT, kubelet = "" } = {}) {
  const root = scratchFolder();
  const files = {
    "usr/local/bin/constellation": "",
    "usr/bin/kubelet": "",
    "usr/bin/env": "",
    "bin/sh": "",
    [`${UNITS}/${JOIN}`]: shipped(JOIN),
    [`${UNITS}/${NAME}`]: unit,
    [`${UNITS}/kubelet.service`]: `[Unit]\n${kubelet}\n[Service]\nExecStart=/usr/bin/kubelet\n`,
    [`${UNITS}/sysinit.target`]: "[Unit]\nDefaultDependencies=no\n",
  };
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text, { mode: path.includes("bin/") ? 0o755 : 0o644 });
  }
  await execa("systemctl", [`--root=${root}`, "enable", NAME]);
  return root;
}

/** Some faults are only warnings, so silence is the pass. */
async function complaintsAbout(root) {
  const args = ["verify", `--root=${root}`, NAME, JOIN, "kubelet.service"];
  const { all, exitCode } = await execa("systemd-analyze", args, { reject: false, all: true });
  return exitCode === 0 ? all : `${all} (status ${exitCode})`;
}

test("systemd finds no fault in the units", async () => {
  expect(await complaintsAbout(await imageWith())).toBe("");
});

test("systemd would find a misspelt setting", async () => {
  const root = await imageWith({ unit: UNIT.replace("NotifyAccess", "NotifyAcess") });
  expect(await complaintsAbout(root)).toContain("NotifyAcess");
});

test("the kubelet is ordered after the agent, so the reverse order is a cycle", async () => {
  const root = await imageWith({ kubelet: `Before=${NAME}` });
  expect(await complaintsAbout(root)).toMatch(/ordering cycle/i);
});

test("enabling the unit makes the kubelet require it", async () => {
  const link = join(await imageWith(), UNITS, "kubelet.service.requires", NAME);
  expect(readlinkSync(link)).toContain(NAME);
});
