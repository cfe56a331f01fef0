import { mkdir, rename, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { SeedFile } from "../lib/admission/ticket.ts";
import { exists } from "../lib/files/read.ts";
import { createFile, syncFolder } from "../lib/files/write.ts";

/** Gives a JoinService its first files, all or none. From then on the folder is the service's. */
export async function plantSeed(folder: string, files: SeedFile[]): Promise<void> {
  if (files.length === 0 || (await exists(folder))) return;
  // The draft lies beside the folder, so it too is on the encrypted disk.
  const draft = `${folder}.draft`;
  await rm(draft, { recursive: true, force: true });
  for (const { path, content } of files) {
    await mkdir(dirname(join(draft, path)), { recursive: true, mode: 0o700 });
    await createFile(join(draft, path), content);
  }
  await rename(draft, folder);
  await syncFolder(dirname(folder));
}
