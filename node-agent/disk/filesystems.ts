import { runTool } from "../../lib/base/tool.ts";
import type { Filesystem } from "../../lib/disk/token.ts";

/** Forced, because a format that was cut off may have left part of a file system. */
export async function makeFilesystem(type: Filesystem, device: string): Promise<void> {
  if (type === "xfs") await runTool("mkfs.xfs", ["-q", "-f", "-K", device]);
  else await runTool("mkfs.ext4", ["-q", "-F", "-b", "4096", "-E", "nodiscard", device]);
}

/** Works on a mounted file system, and does nothing to one that already fills its device. */
export async function growFilesystem(type: Filesystem, device: string, mountPoint: string) {
  if (type === "xfs") await runTool("xfs_growfs", [mountPoint]);
  else await runTool("resize2fs", [device]);
}
