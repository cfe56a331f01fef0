import { mkdir } from "node:fs/promises";
import { unwritable } from "../../lib/files/write.ts";
import { KernelVolumes } from "./kernel-volumes.ts";
import { UnmappedVolumes } from "./unmapped-volumes.ts";
import type { Volumes } from "./volumes.ts";

export async function openVolumes(runtimeFolder: string, map: boolean): Promise<Volumes> {
  await mkdir(runtimeFolder, { recursive: true, mode: 0o700 }).catch((error: unknown) => {
    throw unwritable(runtimeFolder, error);
  });
  return map ? KernelVolumes.create(runtimeFolder) : new UnmappedVolumes(runtimeFolder);
}
