import { Failure } from "../base/failure.ts";
import { flushAfter, loadContext, saveContext } from "./commands/context.ts";
import { createPrimary } from "./commands/object.ts";
import { ignoreRejection } from "./response-code.ts";
import { encodePublicArea, type PublicArea } from "./structures/public-area.ts";
import { parseKey, type TpmKey } from "./structures/public-key.ts";
import type { Tpm } from "./tpm.ts";

/** A key of the TPM's that can be used on any later connection, and holds no handle meanwhile. */
export interface ResidentKey extends TpmKey {
  use<Result>(tpm: Tpm, task: (handle: number) => Promise<Result>): Promise<Result>;
}

export function persistedKey(handle: number, publicArea: Buffer): ResidentKey {
  return { ...parseKey(publicArea, "a persisted key"), use: (_tpm, task) => task(handle) };
}

/** Deriving an RSA key takes up to minutes, so it is done once and its saved context is kept. */
export async function primaryKey(tpm: Tpm, area: PublicArea): Promise<ResidentKey> {
  const template = encodePublicArea(area);
  let saved = await derive(tpm, template);

  async function load(tpm: Tpm): Promise<number> {
    const handle = await loadContext(tpm, saved.context).catch(ignoreRejection);
    if (handle !== undefined) return handle;
    // A reset of the TPM voids every saved context.
    const again = await derive(tpm, template);
    if (!again.publicArea.equals(saved.publicArea)) throw tpmReplaced();
    saved = again;
    return loadContext(tpm, saved.context);
  }

  return {
    ...parseKey(saved.publicArea, "a primary key"),
    async use(tpm, task) {
      const handle = await load(tpm);
      return flushAfter(tpm, handle, () => task(handle));
    },
  };
}

async function derive(tpm: Tpm, template: Buffer) {
  const { handle, publicArea } = await createPrimary(tpm, template);
  return { publicArea, context: await flushAfter(tpm, handle, () => saveContext(tpm, handle)) };
}

function tpmReplaced(): Failure {
  const message = "the TPM no longer has the keys that it had when it was first opened";
  return new Failure("TPM_UNAVAILABLE", message, "If it was replaced or cleared, start again.");
}
