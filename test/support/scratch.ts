import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";

/** A folder that goes away with the test. A suite's set-up passes its own `defer`. */
export function scratchFolder(defer = onTestFinished) {
  const folder = mkdtempSync(join(tmpdir(), "cts-"));
  defer(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}
