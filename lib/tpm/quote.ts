import type { TpmEvidence } from "../attestation/evidence.ts";
import { Failure } from "../base/failure.ts";
import { quotePcrs, readPcrs } from "./commands/pcr.ts";
import { SHA256 } from "./structures/algorithms.ts";
import { parseAttest } from "./structures/attest.ts";
import { ALL_PCRS, pcrDigest } from "./structures/pcr-selection.ts";
import type { Tpm } from "./tpm.ts";

const ATTEMPTS = 8;

/** Quotes the SHA-256 bank. The kernel may extend a PCR between reading and quoting (IMA does). */
export async function quoteAllPcrs(
  tpm: Tpm,
  key: number,
  nonce: Buffer,
): Promise<Pick<TpmEvidence, "quote" | "signature" | "pcrs">> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const pcrs = await readPcrs(tpm, ALL_PCRS);
    const { quote, signature } = await quotePcrs(tpm, key, ALL_PCRS, nonce);
    const signed = parseAttest(quote).quote?.pcrDigest;
    if (signed?.equals(pcrDigest(SHA256, [...pcrs.values()]))) return { quote, signature, pcrs };
  }
  const message = `the PCRs changed during each of ${ATTEMPTS} quotes`;
  throw new Failure("TPM_UNAVAILABLE", message, "Try again when the machine has settled.");
}
