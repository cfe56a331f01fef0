import { ByteReader } from "../../base/bytes.ts";
import { type PcrSelection, readPcrSelections } from "./pcr-selection.ts";

/** A restricted key signs data that starts with this only if the TPM itself made the data. */
export const TPM_GENERATED = 0xff544347;
export const ATTEST_QUOTE = 0x8018;

const CLOCK_INFO_BYTES = 17;
const FIRMWARE_VERSION_BYTES = 8;

/** TPMS_QUOTE_INFO */
export interface QuoteInfo {
  selections: PcrSelection[];
  pcrDigest: Buffer;
}

/** TPMS_ATTEST */
export interface Attest {
  magic: number;
  type: number;
  /** The caller's nonce. */
  extraData: Buffer;
  /** Absent where the TPM attested something other than PCRs. */
  quote?: QuoteInfo;
}

export function parseAttest(bytes: Buffer): Attest {
  const reader = new ByteReader(bytes, "the quote");
  const magic = reader.u32("magic");
  const type = reader.u16("type");
  reader.sized("qualifiedSigner");
  const extraData = reader.sized("extraData");
  reader.take(CLOCK_INFO_BYTES, "clockInfo");
  reader.take(FIRMWARE_VERSION_BYTES, "firmwareVersion");
  if (type !== ATTEST_QUOTE) return { magic, type, extraData };
  const quote = { selections: readPcrSelections(reader), pcrDigest: reader.sized("pcrDigest") };
  reader.end();
  return { magic, type, extraData, quote };
}
