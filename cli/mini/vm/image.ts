import { copyFile, link, mkdir, readFile, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { readDist } from "../dist.ts";
import type { BuildContext } from "./build-context.ts";
import { cached, digest } from "./cache.ts";
import { checkVmTools, HOST_FIRMWARE } from "./host.ts";
import { makeInitrd } from "./initrd.ts";
import { assembleRoot, type RootContents } from "./root.ts";
import { unpackSystem } from "./system.ts";
import { sealRoot, type Verity } from "./verity.ts";

export interface ImageOptions extends BuildContext {
  extraPackages?: string[];
  /** Executable text by its path in the guest. */
  extraFiles?: Record<string, string>;
}

/** All that a machine boots from, as plain data. The paths are absolute. */
export interface Image extends Verity {
  firmware: string;
  kernel: string;
  initrd: string;
  root: string;
}

/** Gives the image for this build of the package, from the cache if it is there. */
export async function buildImage(options: ImageOptions): Promise<Image> {
  const { extraPackages = [], extraFiles = {} } = options;
  await checkVmTools();
  const dist = readDist();
  const { kernel, tree } = await unpackSystem(extraPackages, options);
  const inputs = {
    tree,
    extraFiles,
    dist: [...dist].map(([name, content]) => [name, digest(content)]),
    node: digest(await readFile(process.execPath)),
    firmware: digest(await readFile(HOST_FIRMWARE)),
  };
  const folder = await cached("images", inputs, async (draft) => {
    options.report("Building the node image");
    await writeImage(draft, kernel, { tree, dist, extraFiles }, options.signal);
  });
  const verity: Verity = JSON.parse(await readFile(join(folder, "verity.json"), "utf8"));
  return { ...filesIn(folder), ...verity };
}

/** Gives a cluster an image of its own, which outlives the cache. */
export async function keepImage(image: Image, folder: string): Promise<Image> {
  const kept = filesIn(folder);
  await rm(folder, { recursive: true, force: true });
  await mkdir(folder, { recursive: true });
  for (const part of ["firmware", "kernel", "initrd", "root"] as const) {
    await link(image[part], kept[part]).catch(() => copyFile(image[part], kept[part]));
  }
  return { ...image, ...kept };
}

async function writeImage(
  folder: string,
  kernel: string,
  contents: RootContents,
  signal?: AbortSignal,
): Promise<void> {
  const files = filesIn(folder);
  // Copies, so that an upgrade of the host does not change a running cluster's measurements.
  await copyFile(HOST_FIRMWARE, files.firmware);
  await copyFile(kernel, files.kernel);
  const root = join(folder, "root");
  await assembleRoot(root, contents);
  await writeFile(files.initrd, await makeInitrd(root));
  const verity = await sealRoot(root, files.root, signal);
  await writeFile(join(folder, "verity.json"), JSON.stringify(verity));
  await rm(root, { recursive: true });
}

function filesIn(folder: string) {
  return {
    firmware: join(folder, "firmware.fd"),
    kernel: join(folder, "kernel"),
    initrd: join(folder, "initrd"),
    root: join(folder, "root.img"),
  };
}
