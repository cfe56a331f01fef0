import { createPublicKey } from "node:crypto";
import { expect, test } from "vitest";
import { failedChecks } from "../../lib/attestation/check.ts";
import { checkAttestationKey } from "../../lib/attestation/tpm/keys.ts";
import { verifyQuote } from "../../lib/attestation/tpm/verify.ts";
import { parseKey } from "../../lib/tpm/structures/public-key.ts";
import { describeWithSharedData, readSharedJson } from "../support/shared-data.ts";

const hex = (text) => Buffer.from(text, "hex");
const failed = ({ checks }) => failedChecks(checks).map((check) => check.name);

/** Azure gives the 256 bytes of an RSASSA-SHA-256 signature without their TPMT_SIGNATURE. */
const withHeader = (signature) => (signature.length === 512 ? "0014000b0100" : "") + signature;

function capture(id, bank) {
  const { files } = readSharedJson("evidence/tpm/cases.json").find((entry) => entry.id === id);
  const bundle = readSharedJson(`evidence/tpm/${files.bundle}`);
  const quote = bundle.quotes.find((entry) => entry.bank === bank);
  const listed = new Map(Object.entries(quote.pcrs).map(([index, value]) => [+index, value]));
  const evidence = {
    quote: hex(quote.attest),
    signature: hex(withHeader(quote.signature)),
    pcrs: new Map([...listed].map(([index, value]) => [index, hex(value)])),
  };
  const key = createPublicKey(bundle.akPem);
  const verify = (nonce = hex(bundle.nonce)) => verifyQuote(evidence, key, nonce);
  return { bundle, evidence, listed, key, verify };
}

describeWithSharedData("quotes from real machines", () => {
  test.each(["gce-cos85", "azure-tdx-vtpm", "cmc-two-pcrs"])(
    "%s holds for its nonce alone",
    (id) => {
      const { verify, listed } = capture(id, "sha256");
      expect(failed(verify())).toEqual([]);
      expect(verify().pcrs).toEqual(listed);
      expect(failed(verify(hex("00")))).toEqual(["quote.nonce"]);
    },
  );

  test.each(["sha1", "sha384"])("a valid %s quote vouches for no SHA-256 value", (bank) => {
    const { evidence, verify } = capture("gce-cos85", bank);
    evidence.pcrs = capture("gce-cos85", "sha256").evidence.pcrs;
    expect(failed(verify())).toEqual(["quote.selection", "quote.pcr-digest"]);
    expect(verify().pcrs.size).toBe(0);
  });

  test("a Windows quote is refused for SHA-1 and for its empty nonce", () => {
    const names = failed(capture("gce-windows", "sha1").verify());
    expect(names).toEqual(expect.arrayContaining(["quote.signature", "quote.nonce"]));
  });

  test.each(["gce-cos85", "gce-windows"])("the AK of %s is read, and is fit to quote", (id) => {
    const { bundle, key } = capture(id, "sha1");
    const { area, publicKey } = parseKey(hex(bundle.akTpmtPublic), "the AK");
    expect(publicKey.equals(key)).toBe(true);
    expect(failedChecks(checkAttestationKey(area))).toEqual([]);
  });
});
