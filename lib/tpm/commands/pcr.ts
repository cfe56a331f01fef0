import { ByteWriter } from "../../base/bytes.ts";
import { Failure } from "../../base/failure.ts";
import { EMPTY_PASSWORD } from "../command.ts";
import { ALG } from "../structures/algorithms.ts";
import { encodePcrSelections, readPcrSelections } from "../structures/pcr-selection.ts";
import type { Tpm } from "../tpm.ts";

/** Reads from the SHA-256 bank. A TPM returns at most eight values at a time. */
export async function readPcrs(tpm: Tpm, indexes: readonly number[]): Promise<Map<number, Buffer>> {
  const values = new Map<number, Buffer>();
  for (let wanted = indexes; wanted.length > 0; ) {
    const parameters = new ByteWriter().bytes(selectSha256(wanted));
    const response = await tpm.run({ name: "PCR_Read", parameters });
    response.u32("pcrUpdateCounter");
    const given = readPcrSelections(response).flatMap((selection) => selection.indexes);
    response.u32("pcrValues.count");
    for (const index of given) values.set(index, response.sized("pcrValues"));
    if (!wanted.some((index) => values.has(index))) throw noSha256Bank();
    wanted = wanted.filter((index) => !values.has(index));
  }
  return values;
}

export async function readPcr(tpm: Tpm, index: number): Promise<Buffer> {
  const value = (await readPcrs(tpm, [index])).get(index);
  if (!value) throw noSha256Bank();
  return value;
}

/** The TPM hashes the data, and extends the register in every bank. */
export async function pcrEvent(tpm: Tpm, index: number, data: Buffer): Promise<void> {
  await tpm.run({
    name: "PCR_Event",
    handles: [index],
    authorizations: [EMPTY_PASSWORD],
    parameters: new ByteWriter().sized(data),
  });
}

export async function quotePcrs(
  tpm: Tpm,
  key: number,
  indexes: readonly number[],
  nonce: Buffer,
): Promise<{ quote: Buffer; signature: Buffer }> {
  const keysOwnScheme = ALG.null;
  const response = await tpm.run({
    name: "Quote",
    handles: [key],
    authorizations: [EMPTY_PASSWORD],
    parameters: new ByteWriter().sized(nonce).u16(keysOwnScheme).bytes(selectSha256(indexes)),
  });
  return { quote: response.sized("quoted"), signature: response.rest() };
}

function selectSha256(indexes: readonly number[]): Buffer {
  return encodePcrSelections([{ bank: ALG.sha256, indexes }]);
}

function noSha256Bank(): Failure {
  const next = "Switch the SHA-256 bank on in the firmware's settings, and reboot.";
  return new Failure("TPM_UNAVAILABLE", "the TPM has no complete SHA-256 bank of PCRs", next);
}
