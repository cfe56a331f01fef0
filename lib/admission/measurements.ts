import * as z from "zod";
import type { Check } from "../attestation/check.ts";
import { MARK_PCR } from "../attestation/mark.ts";
import { hexOf } from "../base/names.ts";

/** Software may reset 16 and 23, and 15 is zero on any machine that has just started. */
const SILENT_ON_BOOT = [MARK_PCR, 16, 23];

const register = z.preprocess(
  (value) => (typeof value === "string" ? { expected: value } : value),
  z.strictObject({ expected: hexOf(32), warnOnly: z.boolean().default(false) }),
);

/** Expected values of the SHA-256 bank, by PCR index. */
export const measurementsSchema = z.record(
  z.string().regex(/^(1?\d|2[0-3])$/, "must be a PCR index from 0 to 23"),
  register,
);
export type Measurements = z.infer<typeof measurementsSchema>;

export function enforcesBoot(measurements: Measurements): boolean {
  return Object.entries(measurements).some(
    ([index, { warnOnly }]) => !warnOnly && !SILENT_ON_BOOT.includes(Number(index)),
  );
}

/** A register that the quote does not sign fails; it is never skipped. */
export function compareMeasurements(
  measurements: Measurements,
  pcrs: ReadonlyMap<number, string>,
): Check[] {
  return Object.entries(measurements).map(([index, { expected, warnOnly }]) => {
    const actual = pcrs.get(Number(index));
    const detail = `PCR ${index} is ${actual ?? "not in the quote"}, expected ${expected}`;
    return { name: `pcr.${index}`, ok: actual === expected, detail, expected, actual, warnOnly };
  });
}
