import * as names from "../base/names.ts";
import { parse } from "../base/parse.ts";
import type { Device } from "./device.ts";
import { COPY_BYTES, decodeCopy, type HeaderCopy, OFFSETS, type Position } from "./luks-binary.ts";
import { checkMetadata, keyslotAreas, type Metadata, RESTORE_THE_HEADER } from "./profile.ts";

/** A header in memory that has passed the profile. Nothing on the device can change it now. */
export interface Header {
  uuid: string;
  sequence: bigint;
  fixedFields: Buffer;
  metadata: Metadata;
  /** The content of each keyslot's area, by its offset. */
  areas: ReadonlyMap<number, Buffer>;
}

export interface Copies {
  current: HeaderCopy;
  source: Position;
  /** The state of the copy that is not the source. */
  other: "same" | "stale" | "damaged";
}

/** Chooses between the two copies as cryptsetup does. Gives nothing if neither is intact. */
export async function readCopies(device: Device): Promise<Copies | undefined> {
  const primary = decodeCopy(await device.read(OFFSETS.primary, COPY_BYTES), "primary");
  const secondary = decodeCopy(await device.read(OFFSETS.secondary, COPY_BYTES), "secondary");
  if (secondary && (!primary || secondary.sequence > primary.sequence)) {
    return { current: secondary, source: "secondary", other: primary ? "stale" : "damaged" };
  }
  if (!primary) return undefined;
  if (!secondary) return { current: primary, source: "primary", other: "damaged" };
  return {
    current: primary,
    source: "primary",
    other: agree(primary, secondary) ? "same" : "stale",
  };
}

export async function checkHeader(device: Device, copy: HeaderCopy): Promise<Header> {
  const what = `the UUID in the LUKS header of ${device.path}`;
  const origin = { what, code: "DISK_HEADER_REFUSED", next: RESTORE_THE_HEADER } as const;
  const uuid = parse(names.uuid, copy.uuid, origin);
  const metadata = checkMetadata(copy.json, device.path);
  const areas = new Map<number, Buffer>();
  for (const { offset, size } of keyslotAreas(metadata)) {
    areas.set(offset, await device.read(offset, size));
  }
  return { uuid, sequence: copy.sequence, fixedFields: copy.fixedFields, metadata, areas };
}

export function describeBadCopy({ source, other }: Pick<Copies, "source" | "other">): string {
  const bad = source === "primary" ? "secondary" : "primary";
  return `the ${bad} LUKS header is ${other}; the ${source} copy is good`;
}

function agree(a: HeaderCopy, b: HeaderCopy): boolean {
  return a.sequence === b.sequence && a.uuid === b.uuid && a.jsonText === b.jsonText;
}
