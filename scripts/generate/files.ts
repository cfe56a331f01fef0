import { commandReference } from "./command-reference.ts";

/** The committed files that are made from the source, by path. */
export function generatedFiles(): Map<string, string> {
  return new Map([["docs/commands.md", commandReference()]]);
}
