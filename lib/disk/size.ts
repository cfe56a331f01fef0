import { Failure } from "../base/failure.ts";
import { formatBytes } from "../base/text.ts";
import { MiB } from "./device.ts";
import { SECTOR_BYTES } from "./profile.ts";
import type { Filesystem } from "./token.ts";

/** With room for the header, the integrity layer and the least that each mkfs accepts. */
const MIN_DEVICE_BYTES: Record<Filesystem, number> = { ext4: 32 * MiB, xfs: 384 * MiB };

interface Profile {
  filesystem: Filesystem;
  integrity: boolean;
}

/** Why a device of this size cannot become a state disk, if there is a reason. */
export function sizeProblem(path: string, size: number, profile: Profile): Failure | undefined {
  const { filesystem, integrity } = profile;
  const least = MIN_DEVICE_BYTES[filesystem];
  if (size >= least) return integrity ? undefined : partialSector(path, size);
  const needed = `${filesystem} needs ${formatBytes(least)}`;
  const message = `${path} has ${formatBytes(size)}, and a state disk with ${needed}`;
  return new Failure("DEVICE_TOO_SMALL", message, "Use a larger device.");
}

/**
 * dm-crypt maps whole sectors only, and a partition that runs to the end of a GPT disk often ends
 * within one. dm-integrity rounds down by itself.
 */
export function partialSector(path: string, size: number): Failure | undefined {
  const excess = size % SECTOR_BYTES;
  if (excess === 0) return undefined;
  const message = `${path} ends within a ${SECTOR_BYTES}-byte sector, so it cannot be mapped`;
  const next = `Resize it to a multiple of ${SECTOR_BYTES} bytes, such as ${size - excess}.`;
  return new Failure("DEVICE_MISALIGNED", message, next);
}
