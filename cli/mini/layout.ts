// A local cluster as data: its nodes, their addresses, and where their files are.
import { randomInt } from "node:crypto";
import * as z from "zod";
import { Failure } from "../../lib/base/failure.ts";
import * as names from "../../lib/base/names.ts";
import { formatVersion } from "../../lib/files/fields.ts";
import { exists, readJson } from "../../lib/files/read.ts";
import { replaceFile, toJsonText } from "../../lib/files/write.ts";
import type { Workspace } from "../workspace/workspace.ts";

export const LAYOUT_FILE = "constellation-mini.json";
export const DISK_FILE = "state.img";
export const CONSOLE_FILE = "console.log";
/** Where a node's workload answers, in a virtual machine. */
export const WORKLOAD_PORT = 8080;

export const MAX_CONTROL_PLANES = 9;
export const MAX_WORKERS = 100;

const nodeSchema = z.object({
  name: names.dnsLabel,
  role: names.role,
  ip: z.ipv4().startsWith("127."),
  identity: names.identity.optional(),
});

const imageSchema = z.object({
  firmware: z.string(),
  kernel: z.string(),
  initrd: z.string(),
  root: z.string(),
  rootHash: z.string(),
  dataBlocks: z.int(),
});

const layoutSchema = z.object({
  version: formatVersion(1),
  clusterPublicKey: names.hexOf(32),
  nodes: z.tuple([nodeSchema], nodeSchema),
  /** Absent when the nodes are processes. */
  vm: z
    .object({
      image: imageSchema,
      accelerator: z.enum(["kvm", "tcg"]),
      extraPorts: z.array(z.int()),
    })
    .optional(),
});

export type Layout = z.infer<typeof layoutSchema>;
export type MiniNode = z.infer<typeof nodeSchema>;

export interface Shape {
  controlPlanes: number;
  workers: number;
}

/** Each node has a loopback address of its own, so all of them can use the usual ports. */
export function planNodes({ controlPlanes, workers }: Shape): Layout["nodes"] {
  const network = `127.${randomInt(1, 255)}.${randomInt(0, 256)}`;
  const node = (role: names.Role, index: number, firstHost: number) => ({
    name: `${role}-${index}`,
    role,
    ip: `${network}.${firstHost + index}`,
  });
  return [
    node("control-plane", 0, 10),
    ...Array.from({ length: controlPlanes - 1 }, (_, index) =>
      node("control-plane", index + 1, 10),
    ),
    ...Array.from({ length: workers }, (_, index) => node("worker", index, 100)),
  ];
}

export function withRole({ nodes }: Pick<Layout, "nodes">, role: names.Role): MiniNode[] {
  return nodes.filter((node) => node.role === role);
}

export async function findLayout(workspace: Workspace): Promise<Layout | undefined> {
  const path = workspace.path(LAYOUT_FILE);
  const next = "Stop the nodes' processes, and make a new cluster in another folder.";
  return (await exists(path)) ? readJson(path, { schema: layoutSchema, next }) : undefined;
}

export function saveLayout(workspace: Workspace, layout: Layout): Promise<void> {
  return replaceFile(workspace.path(LAYOUT_FILE), toJsonText(layout));
}

export function noCluster({ folder }: Workspace): Failure {
  const next = "Run `constellation mini up`, or give the workspace with -C.";
  return new Failure("USAGE", `there is no local cluster in ${folder}`, next);
}
