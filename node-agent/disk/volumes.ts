import type { DiskConfig } from "../config.ts";
import type { Target } from "./cryptsetup.ts";

/** A checked header with the key that opens it. */
export interface Unlockable extends Target {
  disk: DiskConfig;
  uuid: string;
  key: Buffer;
}

export interface TagWork {
  from: number;
  /** Called at the start and after each durable piece. Gives whether to go on. */
  onProgress(done: number, total: number): boolean;
}

/** Everything that the life cycle needs from the kernel. */
export interface Volumes {
  /** False where nothing is really mapped or mounted. */
  readonly areReal: boolean;
  /** The device through which to use a path, which may be a file. */
  attach(path: string, disk: DiskConfig): Promise<string>;
  /** Removes what a killed agent may have left mapped while it formatted. */
  releaseScratch(disk: DiskConfig): Promise<void>;
  initialiseTags(volume: Unlockable, work: TagWork): Promise<{ done: number; total: number }>;
  makeFilesystem(volume: Unlockable, initialisedBytes: number): Promise<void>;
  map(volume: Unlockable): Promise<void>;
  /** The UUID of the disk that is mapped under this name, if any. */
  mappedUuid(disk: DiskConfig): Promise<string | undefined>;
  /** Makes the mount points unwritable for as long as nothing is mounted on them. */
  guard(disk: DiskConfig): Promise<void>;
  /** Mounts whatever is not mounted yet. */
  mount(disk: DiskConfig): Promise<void>;
  /** Grows the mapping and the file system to fill the device, or throws why it cannot. */
  grow(disk: DiskConfig, target: Target): Promise<void>;
}
