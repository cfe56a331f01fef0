import * as z from "zod";
import * as names from "../../lib/base/names.ts";
import { tokenSchema } from "../../lib/disk/token.ts";
import { formatVersion } from "../../lib/files/fields.ts";
import { exists, readJson } from "../../lib/files/read.ts";
import { replaceFile, toJsonText } from "../../lib/files/write.ts";

/**
 * What the agent knew when it mapped a disk. It lives in memory until the next boot, and lets a
 * restarted or upgraded agent take the disk over without a key and without reading its header.
 */
const schema = z.object({
  version: formatVersion(1),
  uuid: names.uuid,
  /** The disk's file or device, without links. */
  path: z.string(),
  clusterId: names.hexOf(32),
  token: tokenSchema,
});

export type OpenRecord = z.infer<typeof schema>;

export async function readOpenRecord(file: string): Promise<OpenRecord | undefined> {
  return (await exists(file)) ? readJson(file, { schema, next: "Reboot the node." }) : undefined;
}

export function writeOpenRecord(file: string, record: OpenRecord): Promise<void> {
  return replaceFile(file, toJsonText(record));
}
