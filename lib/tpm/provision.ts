import type { KeyObject } from "node:crypto";
import { ByteWriter, NO_BYTES } from "../base/bytes.ts";
import { type Command, EMPTY_PASSWORD, HIERARCHY } from "./command.ts";
import { getCapability, nvChunkSize } from "./commands/capability.ts";
import { NV } from "./commands/nv.ts";
import type { EndorsementProfile } from "./endorsement-profile.ts";
import { primaryKey } from "./key.ts";
import { ignoreRejection } from "./response-code.ts";
import { ALG } from "./structures/algorithms.ts";
import { ALL_PCRS, encodePcrSelections, readPcrSelections } from "./structures/pcr-selection.ts";
import type { Tpm } from "./tpm.ts";

const SU_CLEAR = 0;
const READ_BY_ANYONE = NV.platformRead | NV.ownerRead | NV.authRead | NV.noDA;

/** Does a manufacturer's work on a simulated TPM, whose platform hierarchy is still open. */
export async function provision(
  tpm: Tpm,
  profile: EndorsementProfile,
  certify: (endorsementKey: KeyObject) => Buffer,
): Promise<void> {
  const { publicKey } = await primaryKey(tpm, profile.template);
  await storeInNv(tpm, profile.certificateIndex, certify(publicKey));
  await keepOnlySha256Bank(tpm);
  await tpm.run({ name: "Shutdown", parameters: new ByteWriter().u16(SU_CLEAR) });
}

function asPlatform(name: Command["name"], handles: number[], parameters?: ByteWriter): Command {
  const authorizations = [EMPTY_PASSWORD];
  return { name, handles: [HIERARCHY.platform, ...handles], authorizations, parameters };
}

async function storeInNv(tpm: Tpm, index: number, data: Buffer): Promise<void> {
  // An interrupted run may have left the index behind.
  await tpm.run(asPlatform("NV_UndefineSpace", [index])).catch(ignoreRejection);
  const [password, policy] = [NO_BYTES, NO_BYTES];
  const attributes = NV.platformCreate | NV.platformWrite | READ_BY_ANYONE;
  const area = new ByteWriter().u32(index).u16(ALG.sha256).u32(attributes).sized(policy);
  const definition = new ByteWriter().sized(password).sized(area.u16(data.length).finish());
  await tpm.run(asPlatform("NV_DefineSpace", [], definition));
  const chunkSize = await nvChunkSize(tpm);
  for (let offset = 0; offset < data.length; offset += chunkSize) {
    const chunk = data.subarray(offset, offset + chunkSize);
    await tpm.run(asPlatform("NV_Write", [index], new ByteWriter().sized(chunk).u16(offset)));
  }
}

/** Takes effect at the next start. */
async function keepOnlySha256Bank(tpm: Tpm): Promise<void> {
  const { data } = await getCapability(tpm, "pcrs", 0, 1);
  const allocation = readPcrSelections(data).map(({ bank }) => ({
    bank,
    indexes: bank === ALG.sha256 ? ALL_PCRS : [],
  }));
  const parameters = new ByteWriter().bytes(encodePcrSelections(allocation));
  await tpm.run(asPlatform("PCR_Allocate", [], parameters));
}
