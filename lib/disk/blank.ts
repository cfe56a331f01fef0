import { createHash } from "node:crypto";
import { resolve } from "node:path";
import * as z from "zod";
import { printable } from "../base/text.ts";
import { runTool } from "../base/tool.ts";
import { type Device, MiB } from "./device.ts";
import { DATA_OFFSET } from "./profile.ts";

/** How much at each end of a device must be zero for it to count as blank. */
export const EDGE_BYTES = 16 * MiB;

/** A state disk's first edge is all header, and its last is unwritten once the device has grown. */
export async function hasDataAfterHeader(device: Device): Promise<boolean> {
  return !(await device.read(DATA_OFFSET, EDGE_BYTES)).equals(Buffer.alloc(EDGE_BYTES));
}

export const LUKS_SIGNATURE = "crypto_LUKS";

const wipefsOutput = z.object({ signatures: z.array(z.object({ type: z.string() })) });

/** The file systems, partition tables, RAID and LVM marks that libblkid knows. Only reads. */
export async function findSignatures(path: string): Promise<string[]> {
  const { stdout } = await runTool("wipefs", ["--no-act", "--json", resolve(path)]);
  // Older versions print nothing for a device without signatures.
  const { signatures } = wipefsOutput.parse(JSON.parse(stdout.trim() || '{"signatures":[]}'));
  return [...new Set(signatures.map(({ type }) => printable(type, 64)))];
}

export interface Edges {
  /** Which ends hold anything but zeros. */
  used: ("first" | "last")[];
  /** Names this very content, so that leave to wipe it is never leave to wipe anything else. */
  fingerprint: () => string;
}

export async function readEdges(device: Device): Promise<Edges> {
  const zeros = Buffer.alloc(EDGE_BYTES);
  const edges = {
    first: await device.read(0, EDGE_BYTES),
    last: await device.read(Math.max(0, device.size - EDGE_BYTES), EDGE_BYTES),
  };
  const used = (["first", "last"] as const).filter((end) => !edges[end].equals(zeros));
  const fingerprint = () =>
    createHash("sha256")
      .update(`${device.size}\n`)
      .update(edges.first)
      .update(edges.last)
      .digest("hex");
  return { used, fingerprint };
}

export function describeSignatures(types: string[]): string {
  return types.map((type) => `${kindOf(type)} (${type})`).join(" and ");
}

function kindOf(type: string): string {
  if (/^(gpt|PMBR|dos|bsd|sun|atari)$/.test(type)) return "a partition table";
  if (/raid_member$/.test(type)) return "a RAID member";
  if (/^LVM/.test(type)) return "an LVM volume";
  return "a file system or volume";
}
