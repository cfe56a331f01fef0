// One virtual machine with disks of its own, and a JoinService on the host that admits it.
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { waitFor } from "../../lib/base/wait.ts";
import { bootGuest } from "./guest.ts";
import { createSite, makeBlankDisk } from "./site.ts";

const PATIENCE = { timeoutMs: 300_000 };
const WRAPPERS = "/run/wrappers";

export const AGENT_CONFIG = "/run/agent.json";
export const GUEST_PATH = `${WRAPPERS}:/usr/sbin:/usr/bin`;

/** `sizes` gives each disk's size in MiB by its serial. */
export async function createMachine(defer, sizes) {
  const site = await createSite({ defer });
  const [ip, serviceIp] = [site.newIp(), site.newIp()];
  const folder = join(site.folder, "machine");
  const image = (serial) => join(folder, `${serial}.img`);
  mkdirSync(folder);
  for (const [serial, size] of Object.entries(sizes)) makeBlankDisk(image(serial), size);
  let guest: Awaited<ReturnType<typeof bootGuest>>;
  let attached = [];
  let consoleStart = 0;

  async function run(script, options = {}) {
    const { status, stdout, stderr } = await guest.exec(`set -e\n${script}`, options);
    expect(status, `${script}\n${stderr}`).toBe(0);
    return stdout.trim();
  }

  function until(what, probe, intervalMs = 100) {
    return waitFor(what, probe, { ...PATIENCE, intervalMs }).catch((error) => {
      throw new Error(`${error.message}; the console:\n${guest.console().slice(consoleStart)}`);
    });
  }

  /** What the agent has logged since it was last configured. */
  function logs() {
    const lines =
      guest
        .console()
        .slice(consoleStart)
        .match(/\{"level".*\}(?=\r?\n)/g) ?? [];
    return lines.flatMap(parseUnlessBroken);
  }

  function status() {
    const answer = fetch(`http://${ip}:9981/status`, { signal: AbortSignal.timeout(10_000) });
    return answer.then((response) => response.json()).catch(() => undefined);
  }

  const machine = {
    site,
    image,
    run,
    until,
    logs,
    status,
    service: undefined,
    exec: (script) => guest.exec(script),
    console: () => guest.console(),
    powerCut: () => guest.powerCut(),
    steps: () => logs().flatMap((line) => line.step ?? []),
    waitForLog: (test) => until(`the log line ${test}`, () => logs().find(test)),
    waitUntilReady: () => machine.waitForLog(({ msg }) => msg === "State disks are mounted"),

    /** Asks seldom, because each answer takes time from an emulated processor. */
    waitForStatus(test) {
      const probe = async () => [await status()].find((it) => it && test(it));
      return until(`the status ${test}`, probe, 1000);
    },

    async expectUnwritable(path) {
      const { stderr } = await guest.exec(`touch ${path}/early`);
      expect(stderr).toMatch(/not permitted|Read-only/);
    },

    async boot(serials) {
      const disks = serials.map((serial) => ({ path: image(serial), serial }));
      guest = await bootGuest({ defer, folder, ip, disks, caFolder: site.caFolder });
      attached = serials;
      consoleStart = 0;
      machine.service ??= await startService();
    },

    async plugIn(serial) {
      const file = { driver: "file", filename: image(serial) };
      await guest.qmp("blockdev-add", { driver: "raw", "node-name": serial, file });
      await guest.qmp("device_add", { driver: "virtio-blk-pci", drive: serial, serial });
    },

    resize: (serial, size) => guest.qmp("block_resize", { device: driveOf(serial), size }),

    throttle(serial, bytesPerSecond) {
      const limits = { bps: 0, bps_rd: 0, bps_wr: bytesPerSecond, iops: 0, iops_rd: 0, iops_wr: 0 };
      return guest.qmp("block_set_io_throttle", { device: driveOf(serial), ...limits });
    },

    /** The kernel's name for a disk that was there at boot. The root disk comes first. */
    device: (serial) => `/dev/vd${String.fromCharCode(98 + attached.indexOf(serial))}`,

    /** Puts a script in front of a tool that the agent runs. `real` runs the tool itself. */
    wrap(tool, script) {
      const input = `#!/usr/bin/dash\nreal() { PATH=/usr/sbin:/usr/bin ${tool} "$@"; }\n${script}`;
      const path = `${WRAPPERS}/${tool}`;
      return run(`mkdir -p ${WRAPPERS}; cat >${path}; chmod +x ${path}`, { input });
    },

    async configure(disks) {
      const config = {
        version: 1,
        clusterPublicKey: site.cluster.signingKey.publicKey,
        joinServices: [serviceIp],
        healthListen: "0.0.0.0",
        maxRetrySeconds: 1,
        disks,
      };
      await run(`cat >${AGENT_CONFIG}`, { input: JSON.stringify(config) });
      consoleStart = guest.console().length;
    },

    async startAgent(disks) {
      await machine.configure(disks);
      await run(`
        PATH=${GUEST_PATH} constellation node-agent --config ${AGENT_CONFIG} 2>/dev/console &
        echo $! >/run/agent.pid`);
    },

    agentEnded: () => run("while kill -0 $(cat /run/agent.pid) 2>/dev/null; do sleep 0.1; done"),

    async stopAgent() {
      await run("kill $(cat /run/agent.pid)");
      await machine.agentEnded();
    },
  };

  const driveOf = (serial) => `disk${attached.indexOf(serial)}`;

  /** It releases keys more than once a boot, so that one boot can try many disks. */
  async function startService() {
    const measurements = { 4: await run("cat /sys/class/tpm/tpm0/pcr-sha256/4") };
    const policies = [site.policy({ measurements, keyRelease: "always" })];
    return site.joinService({ ip: serviceIp, policies }).start();
  }

  return machine;
}

/** The kernel writes to the same console, and may do so in the middle of a line. */
function parseUnlessBroken(line) {
  try {
    return [JSON.parse(line)];
  } catch {
    return [];
  }
}

export function diskConfig(name, device, fields = {}) {
  return { name, device, mountPoint: `/mnt/${name}`, pbkdf: "pbkdf2", ...fields };
}
