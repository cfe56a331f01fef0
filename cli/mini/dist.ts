import { existsSync, globSync, readFileSync } from "node:fs";
import { join, relative } from "node:path";
import { Failure } from "../../lib/base/failure.ts";

/** The built package by relative path. It is read once, so a rebuild cannot change it halfway. */
export function readDist(): Map<string, Buffer> {
  const folder = distFolder();
  if (!existsSync(join(folder, "main.js"))) {
    throw new Failure("MINI_FAILED", `there is no build in ${folder}`, "Run `npm run build`.");
  }
  const entries = globSync("**", { cwd: folder, withFileTypes: true });
  const files = entries.filter((entry) => entry.isFile());
  const paths = files.map((file) => join(file.parentPath, file.name)).sort();
  return new Map(paths.map((path) => [relative(folder, path), readFileSync(path)]));
}

/** The script that runs `constellation` in another process. */
export function commandPath(): string {
  return join(distFolder(), "constellation.js");
}

function distFolder(): string {
  const isBundled = import.meta.filename.endsWith(".js");
  return isBundled ? import.meta.dirname : join(import.meta.dirname, "../../dist");
}
