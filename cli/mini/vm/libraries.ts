import { join } from "node:path";
import { Failure } from "../../../lib/base/failure.ts";
import { runTool } from "../../../lib/base/tool.ts";

export const LIBRARY_FOLDER = "/usr/lib/x86_64-linux-gnu";
export const LOADER = "ld-linux-x86-64.so.2";

/** The file names of the shared libraries that a program needs. The tree must hold them all. */
export async function librariesOf(program: string, tree: string): Promise<string[]> {
  const folder = join(tree, LIBRARY_FOLDER);
  const args = ["--inhibit-cache", "--library-path", folder, "--list", program];
  const { stdout } = await runTool(join(folder, LOADER), args);
  const libraries = [...stdout.matchAll(/^\s*(lib\S+) => (.*)$/gm)];
  return libraries.map(([, name = "", found = ""]) => {
    if (found.startsWith(folder)) return name;
    const message = `${program} needs ${name}, which a node's image does not have`;
    const next = "Run this with an official build of Node, or use --no-vm.";
    throw new Failure("MINI_FAILED", message, next);
  });
}
