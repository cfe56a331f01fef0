import { existsSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { describe } from "vitest";

// Reference vectors and captures from real machines live beside the checkout, not in it.
const folder = fileURLToPath(new URL("../../../shared/", import.meta.url));

export const sharedPath = (path) => folder + path;
export const readShared = (path) => readFileSync(sharedPath(path));
export const readSharedJson = (path) => JSON.parse(readShared(path).toString());

/** A suite that needs the reference data: skipped without it, except in CI, where that fails. */
export function describeWithSharedData(name, suite) {
  if (existsSync(folder)) return describe(name, suite);
  if (process.env.REQUIRE_REFERENCE_DATA) throw new Error(`no reference data in ${folder}`);
  console.warn(`Skipping "${name}": no reference data in ${folder}`);
  return describe(name, (test) => test.skip("needs the reference data"));
}
