import { type ByteReader, ByteWriter } from "../../base/bytes.ts";
import { ignoreRejection } from "../response-code.ts";
import type { Curve } from "../structures/algorithms.ts";
import type { Tpm } from "../tpm.ts";

/** TPM_CAP */
const CAPABILITY = { handles: 1, pcrs: 5, properties: 6, curves: 8 } as const;
const PT_NV_BUFFER_MAX = 0x12c;
const PAGE_SIZE = 64;

/** Every TPM takes this much at once. Some early ones do not say what their limit is. */
const SAFE_NV_CHUNK = 512;

export interface HandleRange {
  first: number;
  last: number;
}

export async function getCapability(
  tpm: Tpm,
  capability: keyof typeof CAPABILITY,
  from: number,
  count: number,
): Promise<{ more: boolean; data: ByteReader }> {
  const parameters = new ByteWriter().u32(CAPABILITY[capability]).u32(from).u32(count);
  const data = await tpm.run({ name: "GetCapability", parameters });
  const more = data.u8("moreData") !== 0;
  data.u32("capability");
  return { more, data };
}

export async function listHandles(tpm: Tpm, { first, last }: HandleRange): Promise<number[]> {
  const { more, data } = await getCapability(tpm, "handles", first, PAGE_SIZE);
  const page = data.list("handles", PAGE_SIZE, () => data.u32("handle"));
  const handles = page.filter((handle) => handle <= last);
  const next = (page.at(-1) ?? last) + 1;
  if (!more || next <= first || next > last) return handles;
  return [...handles, ...(await listHandles(tpm, { first: next, last }))];
}

export async function nvChunkSize(tpm: Tpm): Promise<number> {
  const { data } = await getCapability(tpm, "properties", PT_NV_BUFFER_MAX, 1);
  const [found] = data.list("properties", 1, () => ({
    property: data.u32("property"),
    value: data.u32("value"),
  }));
  return found?.property === PT_NV_BUFFER_MAX && found.value > 0 ? found.value : SAFE_NV_CHUNK;
}

export async function supportsCurve(tpm: Tpm, curve: Curve): Promise<boolean> {
  // A TPM without ECC rejects the question itself.
  const answer = await getCapability(tpm, "curves", curve.id, 1).catch(ignoreRejection);
  if (!answer) return false;
  return answer.data.list("curves", 1, () => answer.data.u16("curve")).includes(curve.id);
}
