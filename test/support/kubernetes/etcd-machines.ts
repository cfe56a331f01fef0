// Three virtual machines whose boot agents hold the state disks of an etcd.
import { join } from "node:path";
import { readTpmCa } from "../../../cli/mini/swtpm.ts";
import { policy, trusting } from "../policies.ts";
import { makeBlankDisk } from "../site.ts";
import { virtualMachine } from "./virtual-machine.ts";

const NAMES = ["etcd-0", "etcd-1", "etcd-2"];
/** etcd sets aside two log files of 64 MB. */
const DISK_MIB = 320;

/** Gives the machines, not yet on. `joinService` is where they will find one later. */
export async function addEtcdMachines(grounds, { clusterPublicKey, joinService }) {
  const places = [];
  for (const name of NAMES) places.push(await grounds.network.addPlace(name));
  const members = places.map(({ name, ip }) => `${name}=http://${ip}:2380`);
  const config = Buffer.from(JSON.stringify(agentConfig(clusterPublicKey, joinService)));
  const kernelArguments = [
    `constellation.config=${config.toString("base64url")}`,
    `etcd_members=${members.join(",")}`,
  ];
  const machines = [];
  for (const place of places) machines.push(await addMachine(grounds, place, kernelArguments));
  return machines;
}

async function addMachine(grounds, place, kernelArguments) {
  const stateDisk = join(place.folder, "state.img");
  const disks = [{ path: stateDisk, serial: "state" }];
  const machine = await virtualMachine(grounds, place, { disks, kernelArguments });
  makeBlankDisk(stateDisk, DISK_MIB);

  async function ask(url) {
    const args = ["--silent", "--fail", "--max-time", "10", url];
    const { failed, stdout } = await grounds.network.router.run("curl", args, { reject: false });
    return failed ? {} : JSON.parse(stdout);
  }

  const url = `http://${place.ip}:2379`;
  const phase = async () => (await ask(`http://${place.ip}:9981/status`)).phase;
  const isHealthy = async () => (await ask(`${url}/health`)).health === "true";
  return {
    ...machine,
    stateDisk,
    url,
    untilPhase: (wanted) => machine.until(wanted, async () => (await phase()) === wanted),
    untilHealthy: () => machine.until("a quorum", isHealthy),
  };
}

/** Integrity is off because its first wipe takes long under emulation. */
function agentConfig(clusterPublicKey, joinService) {
  const disk = { name: "state", device: { serial: "state" }, mountPoint: "/state" };
  return {
    version: 1,
    clusterPublicKey,
    role: "control-plane",
    joinServices: [joinService],
    disks: [{ ...disk, integrity: false, pbkdf: "pbkdf2" }],
    healthListen: "0.0.0.0",
  };
}

/** Pins the kernel, and the command line with the root's hash, as a running machine has them. */
export async function etcdPolicy({ caFolder }, machine) {
  const values = await machine.run("cd /sys/class/tpm/tpm0/pcr-sha256; cat 4 9");
  const [kernel, commandLine] = values.toLowerCase().split("\n");
  return policy({
    name: "etcd",
    role: "control-plane",
    admission: "automatic",
    nodeNames: NAMES,
    measurements: { 4: kernel, 9: commandLine },
    tpm: trusting(await readTpmCa(caFolder)),
  });
}
