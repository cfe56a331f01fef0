import { mkdir, rm, rmdir, truncate, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { Failure } from "../../lib/base/failure.ts";
import { runTool } from "../../lib/base/tool.ts";
import { MiB } from "../../lib/disk/device.ts";
import { exists } from "../../lib/files/read.ts";
import { SNAPSHOT_FILE, type Workspace } from "../workspace/workspace.ts";
import { MiniCluster, type MiniOptions } from "./cluster.ts";
import {
  DISK_FILE,
  LAYOUT_FILE,
  type Layout,
  planNodes,
  type Shape,
  saveLayout,
} from "./layout.ts";
import { manufactureTpm } from "./swtpm.ts";
import { keepImage } from "./vm/image.ts";

export const TPM_CA_FOLDER = "mini-tpm-ca";
const IMAGE_FOLDER = "mini-image";

export interface Blueprint extends Shape {
  vm?: Layout["vm"];
  diskMiB?: number;
}

/** Makes the workspace and each node's hardware. Nothing runs yet. */
export async function createCluster(
  workspace: Workspace,
  blueprint: Blueprint,
  options?: MiniOptions,
) {
  await requireUnused(workspace);
  if (!blueprint.vm) await runTool("cryptsetup", ["--version"]);
  await workspace.initialise("mini");
  const { signingKey } = await workspace.cluster();
  const nodes = planNodes(blueprint);
  const vm = blueprint.vm && {
    ...blueprint.vm,
    image: await keepImage(blueprint.vm.image, workspace.path(IMAGE_FOLDER)),
  };
  const layout: Layout = { version: 1, clusterPublicKey: signingKey.publicKey, nodes, vm };
  const mini = new MiniCluster(workspace, layout, options);

  for (const node of nodes) {
    const folder = mini.folderOf(node);
    await mkdir(folder, { recursive: true, mode: 0o700 });
    await manufactureTpm(join(folder, "tpm"), workspace.path(TPM_CA_FOLDER));
    await makeDisk(join(folder, DISK_FILE), blueprint.diskMiB ?? 64);
  }
  await saveLayout(workspace, layout);
  await workspace.setClusterHost(nodes[0].ip);
  return mini;
}

/** The master secret stays: it may have been there first, and may open other disks. */
export async function deleteCluster(mini: MiniCluster): Promise<void> {
  const { workspace } = mini;
  await mini.powerOff();
  await workspace.setClusterHost("");
  const others = [TPM_CA_FOLDER, IMAGE_FOLDER, SNAPSHOT_FILE, LAYOUT_FILE].map((name) =>
    workspace.path(name),
  );
  for (const path of [...mini.nodes.map((node) => mini.folderOf(node)), ...others]) {
    await rm(path, { recursive: true, force: true });
  }
  await rmdir(workspace.path("nodes")).catch(() => {});
}

async function makeDisk(path: string, sizeMiB: number): Promise<void> {
  if (await exists(path)) return;
  await writeFile(path, "", { mode: 0o600 });
  await truncate(path, sizeMiB * MiB);
}

async function requireUnused(workspace: Workspace): Promise<void> {
  const host = (await workspace.state())?.infrastructure?.clusterEndpoint;
  if (!host && !(await exists(workspace.path(SNAPSHOT_FILE)))) return;
  const message = `${workspace.folder} is the workspace of another cluster`;
  throw new Failure("USAGE", message, "Give the local cluster a folder of its own with -C.");
}
