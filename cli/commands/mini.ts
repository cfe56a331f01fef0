import { mkdir, mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import * as z from "zod";
import { Failure } from "../../lib/base/failure.ts";
import { shortIdentity } from "../../lib/base/names.ts";
import { parseFlag } from "../../lib/base/parse.ts";
import { stopSignal } from "../../lib/daemon/signals.ts";
import { integer } from "../../lib/files/fields.ts";
import type { ExitStatus, Invocation } from "../invocation.ts";
import { MiniCluster } from "../mini/cluster.ts";
import { type Blueprint, createCluster, deleteCluster } from "../mini/create.ts";
import { tellStory } from "../mini/demo.ts";
import {
  findLayout,
  type Layout,
  MAX_CONTROL_PLANES,
  MAX_WORKERS,
  withRole,
} from "../mini/layout.ts";
import { startCluster } from "../mini/start.ts";
import { buildImage } from "../mini/vm/image.ts";
import { detectAccelerator } from "../mini/vm/qemu.ts";
import { type Output, table } from "../output.ts";
import { Workspace } from "../workspace/workspace.ts";

interface ShapeFlags {
  vm: boolean;
  controlPlanes?: string;
  workers?: string;
}

/** Small, because integrity tags are slow to write under emulation. */
const DEMO_DISK_MIB = 36;

const NOTHING_MAPPED =
  "The nodes are processes and their boot is simulated. Each key is proved against a real LUKS2 " +
  "header, but nothing was mapped: a node's data is in a plain folder.";

export async function demo(
  { workspaceFolder, output }: Invocation,
  flags: ShapeFlags,
): Promise<ExitStatus> {
  const shape = shapeOf(flags, 1);
  const signal = stopSignal();
  const startedAt = performance.now();
  const seconds = () => Math.round((performance.now() - startedAt) / 1000);
  const shown: string[] = [];
  const say = {
    chapter: (title: string) => output.early("", title),
    progress: (line: string) => output.progress(`   ${`${seconds()} s`.padStart(5)}  ${line}`),
    shown(line: string) {
      shown.push(line);
      output.early(`      ok  ${line}`);
    },
  };

  const parent = workspaceFolder ?? tmpdir();
  await mkdir(parent, { recursive: true });
  const workspace = new Workspace(await mkdtemp(join(parent, "constellation-demo-")));
  let mini: MiniCluster | undefined;
  try {
    const vm = flags.vm ? await prepareVm(output, signal) : undefined;
    if (!vm) output.early(NOTHING_MAPPED);
    const blueprint = { ...shape, vm, diskMiB: DEMO_DISK_MIB };
    mini = await createCluster(workspace, blueprint, { signal, tiedToParent: true });
    await tellStory(mini, say);
  } catch (error) {
    if (signal.aborted) {
      throw new Failure("MINI_FAILED", "the demo was interrupted", "Nothing is left of it.");
    }
    if (mini) await showConsoles(mini, output);
    throw error;
  } finally {
    await mini?.powerOff();
    await rm(workspace.folder, { recursive: true, force: true });
  }
  const result = { ok: true, mapped: flags.vm, seconds: seconds(), checks: shown };
  output.result(result, ["", `All steps held, in ${seconds()} s. Nothing is left running.`]);
  return 0;
}

export async function up(
  { workspaceFolder, output }: Invocation,
  flags: ShapeFlags,
): Promise<ExitStatus> {
  const shape = shapeOf(flags, 0);
  const workspace = new Workspace(workspaceFolder);
  const layout = await findLayout(workspace);
  if (layout) requireSameShape(layout, flags, shape);
  const mini = layout
    ? new MiniCluster(workspace, layout)
    : await createCluster(workspace, {
        ...shape,
        vm: flags.vm ? await prepareVm(output) : undefined,
      });
  await startCluster(mini, (line) => output.progress(line));
  return printStatus(mini, output);
}

export async function status({ workspaceFolder, output }: Invocation): Promise<ExitStatus> {
  return printStatus(await MiniCluster.open(new Workspace(workspaceFolder)), output);
}

export async function reboot(
  { workspaceFolder, output }: Invocation,
  flags: { all?: boolean; kernelArgument?: string[] },
  names: string[],
): Promise<ExitStatus> {
  const hasNames = names.length > 0;
  if (hasNames === (flags.all ?? false)) {
    throw new Failure(
      "USAGE",
      "reboot takes either names or --all",
      "See `constellation mini status`.",
    );
  }
  const mini = await MiniCluster.open(new Workspace(workspaceFolder));
  const nodes = hasNames ? [...new Set(names)].map((name) => mini.node(name)) : mini.nodes;
  output.progress(`Rebooting ${nodes.map(({ name }) => name).join(", ")}`);
  await mini.reboot(nodes, flags.kernelArgument);
  return printStatus(mini, output);
}

export async function down(
  { workspaceFolder, output }: Invocation,
  flags: { delete?: boolean },
): Promise<ExitStatus> {
  const workspace = new Workspace(workspaceFolder);
  const layout = await findLayout(workspace);
  if (!layout) {
    output.result({ stopped: [], deleted: false }, [
      `There is no local cluster in ${workspace.folder}.`,
    ]);
    return 0;
  }
  const mini = new MiniCluster(workspace, layout);
  await (flags.delete ? deleteCluster(mini) : mini.powerOff());
  const line = flags.delete
    ? "Stopped every node, and deleted its disk and TPM. The master secret is kept."
    : "Stopped every node. `mini up` starts them again; `mini down --delete` deletes them.";
  output.result({ stopped: mini.nodes.map(({ name }) => name), deleted: !!flags.delete }, [line]);
  return 0;
}

/** The demo deletes its folder even when it fails. */
async function showConsoles(mini: MiniCluster, output: Output): Promise<void> {
  for (const node of mini.nodes) {
    const lines = await mini.lastConsoleLines(node, 10);
    output.progress("", `The console of ${node.name} ended with:`, ...lines);
  }
}

function shapeOf({ controlPlanes = "1", workers = "1" }: ShapeFlags, fewestWorkers: number) {
  const between = (least: number, most: number) => integer.pipe(z.int().min(least).max(most));
  return {
    controlPlanes: parseFlag(between(1, MAX_CONTROL_PLANES), controlPlanes, "--control-planes"),
    workers: parseFlag(between(fewestWorkers, MAX_WORKERS), workers, "--workers"),
  };
}

function requireSameShape(layout: Layout, flags: ShapeFlags, shape: Blueprint): void {
  const differs =
    (!flags.vm && layout.vm) ||
    (flags.controlPlanes && shape.controlPlanes !== withRole(layout, "control-plane").length) ||
    (flags.workers && shape.workers !== withRole(layout, "worker").length);
  if (!differs) return;
  const next = "Leave out the flags, or run `constellation mini down --delete` first.";
  throw new Failure("USAGE", "the workspace holds a local cluster of another shape", next);
}

async function prepareVm(output: Output, signal?: AbortSignal): Promise<Layout["vm"]> {
  const image = await buildImage({ report: (line) => output.progress(line), signal });
  const accelerator = await detectAccelerator();
  const how = accelerator === "kvm" ? "under KVM" : "emulated, as there is no usable KVM";
  output.progress(`The nodes are QEMU machines with a software TPM, ${how}.`);
  return { image, accelerator, extraPorts: [] };
}

async function printStatus(mini: MiniCluster, output: Output): Promise<ExitStatus> {
  const nodes = await mini.reports();
  const rows = nodes.map(({ name, role, phase, identity, recoveryEndpoint, disk }) => [
    name,
    role,
    phase,
    shortIdentity(identity ?? ""),
    recoveryEndpoint,
    disk.uuid ?? "",
    disk.mapped ? "yes" : "no",
  ]);
  output.result({ nodes }, [
    ...table(["NAME", "ROLE", "PHASE", "IDENTITY", "RECOVERY", "DISK", "MAPPED"], rows),
    ...nodes.flatMap(({ name, problem }) => (problem ? [`${name}: ${problem.message}`] : [])),
    ...(mini.layout.vm ? [] : [NOTHING_MAPPED]),
  ]);
  return 0;
}
