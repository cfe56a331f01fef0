import type { Output } from "./output.ts";

/** What every command gets from the global flags. */
export interface Invocation {
  /** Absent unless -C was given. */
  workspaceFolder: string | undefined;
  output: Output;
  debug: boolean;
}

/** 0 for done or accepted, 1 for refused or failed. Wrong usage is thrown. */
export type ExitStatus = 0 | 1;
