import { mkdir, readFile, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { Failure } from "../../lib/base/failure.ts";
import type { DiskConfig } from "../config.ts";
import { keyslotDamaged, keyslotOf } from "./cryptsetup.ts";
import type { Unlockable, Volumes } from "./volumes.ts";

/**
 * For trying the product without root or device-mapper. Each key is proved against the real LUKS2
 * header, but nothing is mapped: the mount point is a plain folder, and is not encrypted.
 */
export class UnmappedVolumes implements Volumes {
  readonly areReal = false;
  readonly #runtimeFolder: string;

  constructor(runtimeFolder: string) {
    this.#runtimeFolder = runtimeFolder;
  }

  /** It makes no file system, so it must not come near a real disk. */
  async attach(path: string, disk: DiskConfig): Promise<string> {
    if ((await stat(path)).isFile() && !disk.integrity) return path;
    throw needsKernel();
  }

  async map({ disk, device, headerFile, uuid, key }: Unlockable): Promise<void> {
    if ((await keyslotOf(headerFile, key)) === undefined) throw keyslotDamaged(device);
    await writeFile(this.#proofFile(disk), uuid);
  }

  mappedUuid(disk: DiskConfig): Promise<string | undefined> {
    return readFile(this.#proofFile(disk), "utf8").catch(() => undefined);
  }

  async mount(disk: DiskConfig): Promise<void> {
    await mkdir(disk.mountPoint, { recursive: true, mode: 0o700 });
  }

  initialiseTags(): Promise<never> {
    return Promise.reject(needsKernel());
  }

  async releaseScratch(): Promise<void> {}
  async makeFilesystem(): Promise<void> {}
  async guard(): Promise<void> {}
  async grow(): Promise<void> {}

  #proofFile(disk: DiskConfig): string {
    return join(this.#runtimeFolder, `${disk.name}.proved`);
  }
}

function needsKernel(): Failure {
  const message = "--no-map works only on a file, with integrity: false";
  return new Failure("USAGE", message, "Leave out --no-map to use a real disk.");
}
