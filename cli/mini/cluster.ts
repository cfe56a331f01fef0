import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { Failure } from "../../lib/base/failure.ts";
import { waitFor } from "../../lib/base/wait.ts";
import { Device } from "../../lib/disk/device.ts";
import { readCopies } from "../../lib/disk/header.ts";
import { exists } from "../../lib/files/read.ts";
import { formatEndpoint, PORTS } from "../../lib/net/endpoint.ts";
import type { AgentStatus } from "../../lib/protocol/agent-status.ts";
import type { Workspace } from "../workspace/workspace.ts";
import { planBoot } from "./boot-plan.ts";
import {
  CONSOLE_FILE,
  DISK_FILE,
  findLayout,
  type Layout,
  type MiniNode,
  noCluster,
  withRole,
} from "./layout.ts";
import { hasBooted, isPoweredOn, powerOff, powerOn } from "./power.ts";
import { agentStatus, isReady } from "./probe.ts";

export type Phase = "Ready" | "WaitingForKey" | "Refused" | "Stopped";

/** This is the JSON that `mini status` prints. */
export interface NodeReport {
  name: string;
  role: MiniNode["role"];
  phase: Phase;
  identity: string | null;
  recoveryEndpoint: string;
  disk: { uuid: string | null; mapped: boolean };
  /** Why the node is not ready. */
  problem?: AgentStatus["problem"];
}

export interface MiniOptions {
  signal?: AbortSignal;
  /** Whether the nodes lose power when this process ends. */
  tiedToParent?: boolean;
}

const PHASES: Record<AgentStatus["phase"], Phase> = {
  Starting: "Stopped",
  WaitingForKey: "WaitingForKey",
  Unlocking: "WaitingForKey",
  Refused: "Refused",
  Ready: "Ready",
};

/** The machines of a local cluster: their power, and what they say of themselves. */
export class MiniCluster {
  readonly workspace: Workspace;
  readonly layout: Layout;
  readonly options: MiniOptions;

  constructor(workspace: Workspace, layout: Layout, options: MiniOptions = {}) {
    this.workspace = workspace;
    this.layout = layout;
    this.options = options;
  }

  static async open(workspace: Workspace, options?: MiniOptions): Promise<MiniCluster> {
    const layout = await findLayout(workspace);
    if (!layout) throw noCluster(workspace);
    return new MiniCluster(workspace, layout, options);
  }

  get nodes(): Layout["nodes"] {
    return this.layout.nodes;
  }

  node(name: string): MiniNode {
    const node = this.nodes.find((candidate) => candidate.name === name);
    if (node) return node;
    const next = `Choose among ${this.nodes.map((known) => known.name).join(", ")}.`;
    throw new Failure("USAGE", `there is no node named ${name}`, next);
  }

  folderOf({ name }: MiniNode): string {
    return this.workspace.path("nodes", name);
  }

  async powerOn(nodes: MiniNode[], kernelArguments: string[] = []): Promise<void> {
    const boot = { kernelArguments, tiedToParent: this.options.tiedToParent ?? false };
    for (const node of nodes) {
      const folder = this.folderOf(node);
      await powerOn(folder, planBoot(this.layout, node, folder, boot));
    }
  }

  async powerOff(nodes: MiniNode[] = this.nodes): Promise<void> {
    await Promise.all(nodes.map((node) => powerOff(this.folderOf(node))));
  }

  /** Returns once each node is ready, or has found out why it cannot be. */
  async reboot(nodes: MiniNode[], kernelArguments: string[] = []): Promise<void> {
    await this.powerOff(nodes);
    const canRejoin = await this.hasJoinService();
    await this.powerOn(nodes, kernelArguments);
    await this.waitUntil(nodes, "to come back", async (report, node) => {
      if (report.phase === "Ready") return this.#servesIfControlPlane(node);
      const isSilence = ["UNREACHABLE", "TIMEOUT"].includes(report.problem?.code ?? "");
      return report.problem !== undefined && !(isSilence && canRejoin);
    });
  }

  async hasJoinService(): Promise<boolean> {
    const controlPlanes = withRole(this.layout, "control-plane");
    const serving = controlPlanes.map((node) => this.#servesIfControlPlane(node));
    return (await Promise.all(serving)).includes(true);
  }

  waitUntilReady(nodes: MiniNode[] = this.nodes): Promise<void> {
    return this.waitUntil(nodes, "to be ready", (report, node) => {
      if (report.phase === "Refused")
        throw this.#trouble(node, `is refused: ${report.problem?.message}`);
      return report.phase === "Ready" && this.#servesIfControlPlane(node);
    });
  }

  async waitUntil(
    nodes: MiniNode[],
    what: string,
    holds: (report: NodeReport, node: MiniNode) => boolean | Promise<boolean>,
  ): Promise<void> {
    const timeoutMs = this.layout.vm
      ? 180_000 + 60_000 * this.nodes.length
      : 60_000 + 2000 * this.nodes.length;
    const options = {
      timeoutMs,
      intervalMs: this.layout.vm ? 750 : 50,
      signal: this.options.signal,
    };
    for (const node of nodes) {
      const probe = async () => {
        if (!(await isPoweredOn(this.folderOf(node)))) throw await this.#crashed(node);
        return holds(await this.report(node), node);
      };
      await waitFor(`${node.name} ${what} (see ${this.#consoleOf(node)})`, probe, options);
    }
  }

  reports(): Promise<NodeReport[]> {
    return Promise.all(this.nodes.map((node) => this.report(node)));
  }

  /** A node whose agent does not answer yet counts as stopped. */
  async report(node: MiniNode): Promise<NodeReport> {
    const isUp = await hasBooted(this.folderOf(node));
    const agent = isUp ? await agentStatus(node.ip, this.options) : undefined;
    const disk = agent?.disks[0];
    return {
      name: node.name,
      role: node.role,
      phase: agent ? PHASES[agent.phase] : "Stopped",
      identity: agent?.identity ?? node.identity ?? null,
      recoveryEndpoint: formatEndpoint({ host: node.ip, port: PORTS.recovery }),
      disk: { uuid: disk?.uuid ?? (await this.#uuidOnDisk(node)), mapped: disk?.mapped ?? false },
      problem: agent?.phase === "Unlocking" ? undefined : agent?.problem,
    };
  }

  async #servesIfControlPlane(node: MiniNode): Promise<boolean> {
    if (node.role !== "control-plane") return true;
    const health = { host: node.ip, port: PORTS.joinServiceHealth };
    return (await hasBooted(this.folderOf(node))) && isReady(health, this.options);
  }

  async #uuidOnDisk(node: MiniNode): Promise<string | null> {
    const path = join(this.folderOf(node), DISK_FILE);
    if (!(await exists(path))) return null;
    await using device = await Device.forReading(path);
    return (await readCopies(device))?.current.uuid ?? null;
  }

  async lastConsoleLines(node: MiniNode, count: number): Promise<string[]> {
    const log = await readFile(this.#consoleOf(node), "utf8").catch(() => "");
    return log.split(/\r?\n/).filter(Boolean).slice(-count);
  }

  #consoleOf(node: MiniNode): string {
    return join(this.folderOf(node), CONSOLE_FILE);
  }

  async #crashed(node: MiniNode): Promise<Failure> {
    const lastWords = await this.lastConsoleLines(node, 3);
    return this.#trouble(node, `has stopped: ${lastWords.join(" | ")}`);
  }

  #trouble(node: MiniNode, what: string): Failure {
    return new Failure("MINI_FAILED", `${node.name} ${what}`, `Read ${this.#consoleOf(node)}.`);
  }
}
