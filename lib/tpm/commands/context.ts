import { ByteWriter } from "../../base/bytes.ts";
import { ignoreRejection } from "../response-code.ts";
import type { Tpm } from "../tpm.ts";
import { listHandles } from "./capability.ts";

const TRANSIENT_OBJECTS = { first: 0x80000000, last: 0x80ffffff };
/** Asked for loaded sessions (0x02), a TPM lists policy sessions too, under their own type (0x03). */
const LOADED_SESSIONS = { first: 0x02000000, last: 0x03ffffff };

async function flush(tpm: Tpm, handle: number): Promise<void> {
  await tpm.run({ name: "FlushContext", parameters: new ByteWriter().u32(handle) });
}

/** Runs a task with a loaded object or session, and unloads it whatever happens. */
export async function flushAfter<Result>(
  tpm: Tpm,
  handle: number,
  task: () => Promise<Result>,
): Promise<Result> {
  try {
    return await task();
  } finally {
    // A failure here must not hide the task's outcome. The kernel, or the next connection, tidies up.
    await flush(tpm, handle).catch(() => {});
  }
}

/** Unloads what a killed program left behind. Only for a connection that has the TPM to itself. */
export async function flushLeftovers(tpm: Tpm): Promise<void> {
  for (const range of [TRANSIENT_OBJECTS, LOADED_SESSIONS]) {
    for (const handle of await listHandles(tpm, range)) {
      await flush(tpm, handle).catch(ignoreRejection);
    }
  }
}

/** Gives a TPMS_CONTEXT, which only this TPM can load, and only until it is reset. */
export async function saveContext(tpm: Tpm, handle: number): Promise<Buffer> {
  const response = await tpm.run({ name: "ContextSave", handles: [handle] });
  return response.rest();
}

export async function loadContext(tpm: Tpm, context: Buffer): Promise<number> {
  const parameters = new ByteWriter().bytes(context);
  const response = await tpm.run({ name: "ContextLoad", parameters, returnsHandle: true });
  return response.u32("loadedHandle");
}
