// A small routed network that has no link to the host's. It needs no root, and each namespace
// lasts only as long as the process that holds it.
import { once } from "node:events";
import { execa } from "execa";
import { onTestFinished } from "vitest";
import { toolPath } from "../../lib/base/tool.ts";

const env = { PATH: toolPath() };

export async function createNetwork() {
  const router = await createNamespace(["unshare", "--user", "--map-root-user"]);
  await router.shell("echo 1 >/proc/sys/net/ipv4/ip_forward");
  let hosts = 0;

  /** Gives the host's `ip`, and the `prefix` that runs a program on it. */
  async function addHost() {
    const number = ++hosts;
    const [link, gateway, ip] = [`host${number}`, `10.0.${number}.1`, `10.0.${number}.2`];
    const host = await createNamespace([...router.prefix, "unshare"]);
    await router.shell(`
      ip link add ${link} type veth peer name eth0 netns ${host.pid}
      ip address add ${gateway}/24 dev ${link}
      ip link set ${link} up`);
    await host.shell(`
      ip address add ${ip}/24 dev eth0
      ip link set lo up
      ip link set eth0 up
      ip route add default via ${gateway}`);
    return { ip, prefix: host.prefix };
  }

  /** Drops the packets that fit one of these nftables matches, in place of any earlier ones. */
  function drop(...matches) {
    const rules = matches.map((match) => `${match} counter drop;`).join("\n");
    const chain = `chain faults { type filter hook forward priority 0; ${rules} }`;
    return router.shell("nft -f -", `flush ruleset\ntable ip network { ${chain}\n}\n`);
  }

  async function droppedPackets() {
    const { stdout } = await router.shell("nft list ruleset");
    return [...stdout.matchAll(/packets (\d+)/g)].reduce((sum, [, it]) => sum + Number(it), 0);
  }

  return { addHost, drop, droppedPackets, heal: () => drop() };
}

export const from = (host) => `ip saddr ${host.ip}`;
export const between = (a, b) => `ip saddr { ${a.ip}, ${b.ip} } ip daddr { ${a.ip}, ${b.ip} }`;
export const oneIn = (count) => `numgen inc mod ${count} 0`;

async function createNamespace([program, ...args]) {
  const holder = execa(program, [...args, "--net", "sh", "-c", "echo made; exec cat"], { env });
  onTestFinished(async () => {
    holder.stdin.end();
    await holder;
  });
  await Promise.race([once(holder.stdout, "data"), holder]);
  const enter = [`--target=${holder.pid}`, "--user", "--net", "--preserve-credentials"];
  return {
    pid: holder.pid,
    prefix: ["nsenter", ...enter],
    shell: (script, input = "") =>
      execa("nsenter", [...enter, "sh", "-ec", script], { env, input }),
  };
}
