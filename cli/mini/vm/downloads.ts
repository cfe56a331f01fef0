import { mkdir, readdir, rename, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { Failure, messageOf } from "../../../lib/base/failure.ts";
import { runTool } from "../../../lib/base/tool.ts";
import type { BuildContext } from "./build-context.ts";
import { cached } from "./cache.ts";
import { hostDistribution } from "./host.ts";

/** Packages ask for these, but only for install scripts and helpers that never run in a node. */
const LEFT_OUT = ["adduser", "debconf", "init-system-helpers", "initramfs-tools", "python3"];

/** Fetches the kernel, the packages and their dependencies. Returns the paths of the archives. */
export async function downloadPackages(names: string[], context: BuildContext): Promise<string[]> {
  const { release, kernelPackage } = hostDistribution();
  const packages = [...new Set([kernelPackage, ...names])].sort();
  const folder = await cached("downloads", { release, packages, LEFT_OUT }, async (draft) => {
    context.report(`Downloading a kernel and system packages (${release})`);
    await download(packages, draft, context.signal);
  });
  return (await readdir(folder)).sort().map((name) => join(folder, name));
}

async function download(packages: string[], folder: string, signal?: AbortSignal): Promise<void> {
  const state = join(folder, "apt");
  const config = await preparePrivateApt(state);
  const apt = (...args: string[]) => runTool("apt-get", [...args, "-c", config], { signal });
  try {
    // One broken source fails the update, yet the others may hold all that is needed.
    await apt("update").catch(() => signal?.throwIfAborted());
    await apt("install", "--download-only", "--no-install-recommends", "--yes", ...packages);
  } catch (error) {
    signal?.throwIfAborted();
    const message = `cannot download the node image's packages: ${messageOf(error)}`;
    const next = "Check that `apt-get update` works on this machine, or use --no-vm.";
    throw new Failure("MINI_FAILED", message, next, { cause: error });
  }
  for (const name of await readdir(join(state, "archives"))) {
    if (name.endsWith(".deb")) await rename(join(state, "archives", name), join(folder, name));
  }
  await rm(state, { recursive: true });
}

/** The host's sources, keys and proxies, but a state of our own: that needs no root and no lock. */
async function preparePrivateApt(state: string): Promise<string> {
  await mkdir(join(state, "lists/partial"), { recursive: true });
  await mkdir(join(state, "archives/partial"), { recursive: true });
  await writeFile(join(state, "status"), LEFT_OUT.map(installedStanza).join("\n"));
  const settings = [
    `Dir::State "${state}";`,
    `Dir::State::status "${state}/status";`,
    `Dir::Cache "${state}";`,
    `Dir::Log "${state}";`,
    'Acquire::Languages "none";',
    'Acquire::Retries "3";',
    // The host's hooks would act on the host.
    "#clear APT::Update::Pre-Invoke;",
    "#clear APT::Update::Post-Invoke;",
    "#clear APT::Update::Post-Invoke-Success;",
  ];
  const config = join(state, "apt.conf");
  await writeFile(config, `${settings.join("\n")}\n`);
  return config;
}

function installedStanza(name: string): string {
  const multiArch = name === "python3" ? "allowed" : "foreign";
  const fields = ["Status: install ok installed", "Architecture: amd64", "Version: 99:99"];
  return `Package: ${name}\n${fields.join("\n")}\nMulti-Arch: ${multiArch}\n`;
}
