import { execa } from "execa";
import { Failure } from "./failure.ts";

export interface ToolOptions {
  /** Sent through a pipe. This is the only way in which a key may reach another program. */
  input?: Uint8Array | string;
  env?: Record<string, string>;
  cwd?: string;
  signal?: AbortSignal;
  /** Exit statuses other than 0 that are answers rather than failures. */
  allow?: number[];
}

export interface ToolResult {
  status: number;
  stdout: string;
  stderr: string;
}

// An ordinary user's PATH often lacks the folders that hold cryptsetup and its like.
const SYSTEM_FOLDERS = "/usr/local/sbin:/usr/sbin:/sbin:/usr/bin:/bin";

export function toolPath(): string {
  return [process.env.PATH, SYSTEM_FOLDERS].filter(Boolean).join(":");
}

/** Runs a program to its end, without a shell. */
export async function runTool(
  tool: string,
  args: string[],
  options: ToolOptions = {},
): Promise<ToolResult> {
  const result = await execa(tool, args, {
    input: options.input ?? "",
    env: { PATH: toolPath(), LC_ALL: "C", ...options.env },
    cwd: options.cwd,
    cancelSignal: options.signal,
    reject: false,
  });
  options.signal?.throwIfAborted();
  if (result.code === "ENOENT") {
    throw new Failure("TOOL_MISSING", `${tool} is not installed`, `Install ${tool} and try again.`);
  }
  const { exitCode: status, stdout, stderr } = result;
  if (status !== undefined && (status === 0 || options.allow?.includes(status))) {
    return { status, stdout, stderr };
  }
  const reason = stderr.trim() || result.shortMessage;
  const next = `Mend what ${tool} reports and try again.`;
  throw new Failure("TOOL_FAILED", `${tool} ${args[0] ?? ""} failed: ${reason}`, next);
}
