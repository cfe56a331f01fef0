import { randomBytes } from "node:crypto";
import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import { checksOf } from "../../lib/attestation/check.ts";
import { authenticateTpm, verifyQuote } from "../../lib/attestation/tpm/verify.ts";
import { ATTESTATION_TEMPLATES } from "../../lib/tpm/attestation-key.ts";
import { ENDORSEMENT_PROFILES } from "../../lib/tpm/endorsement-profile.ts";
import { ALG, P384 } from "../../lib/tpm/structures/algorithms.ts";
import {
  ATTRIBUTE,
  encodePublicArea,
  parsePublicArea,
} from "../../lib/tpm/structures/public-area.ts";
import { parseKey } from "../../lib/tpm/structures/public-key.ts";
import { softwareTpm } from "../support/software-tpm.ts";

const nonce = randomBytes(32);
const pcrs = { 4: "44".repeat(32), 7: "77".repeat(32) };
const RSA = ATTESTATION_TEMPLATES.rsa;
const EK = ENDORSEMENT_PROFILES["ecc-p256"][0].template;
const sha256 = (...indexes) => ({ bank: ALG.sha256, indexes });

/** Attests a TPM whose evidence `edit` has changed on the way. */
async function attest(tpm, edit = (_evidence) => ({})) {
  const evidence = await tpm.collect(nonce);
  const ask = (challenge) => tpm.answer(challenge, nonce).catch(() => randomBytes(32));
  return authenticateTpm({ ...evidence, ...edit(evidence) }, nonce, ask);
}

async function refusedChecks(attempt) {
  const failure = await attempt.catch((error) => error);
  expect(failure.code).toBe("EVIDENCE_REFUSED");
  return checksOf(failure).map((check) => check.name);
}

function editKey(bytes, fields) {
  const area = parsePublicArea(bytes, "a key");
  return encodePublicArea({ ...area, key: { ...area.key, ...fields } });
}

function flipBit(bytes, bit) {
  const flipped = Buffer.from(bytes);
  flipped[(bit >> 3) % bytes.length] ^= 1 << (bit & 7);
  return flipped;
}

describe("authentic evidence", () => {
  test.each([
    ["ECDSA on P-256", {}, {}],
    ["ECDSA on P-384", { key: { type: "ecc", curve: P384 } }, { hash: "sha384" }],
    ["RSASSA", RSA, {}],
    ["RSA-PSS with SHA-512", RSA, { scheme: "rsapss", hash: "sha512" }],
  ])("signed by %s gives the identity and the PCRs", async (_name, ak, quote) => {
    const tpm = softwareTpm({ pcrs, ak, quote });
    const claims = await attest(tpm);
    expect(claims.identity).toBe(tpm.identity);
    expect(claims.pcrs.size).toBe(24);
    expect(claims.pcrs.get(7)).toBe(pcrs[7]);
  });

  test.each([
    ["only some PCRs", [sha256(4)], [4]],
    ["one PCR twice, out of order", [sha256(7), sha256(4, 7)], [7, 4]],
    ["nothing of a second bank", [{ bank: ALG.sha1, indexes: [] }, sha256(7)], [7]],
  ])("that covers %s claims no value that is merely listed", async (_name, selections, signed) => {
    const claims = await attest(softwareTpm({ pcrs, quote: { selections } }));
    expect([...claims.pcrs]).toEqual(signed.map((index) => [index, pcrs[index]]));
  });
});

describe("a quote", () => {
  const sha1 = { bank: ALG.sha1, indexes: [4] };

  test.each([
    ["for another nonce", { nonce: randomBytes(32) }, "quote.nonce"],
    ["for the start of the nonce", { nonce: nonce.subarray(0, 31) }, "quote.nonce"],
    ["without a nonce", { nonce: Buffer.alloc(0) }, "quote.nonce"],
    ["that the TPM did not generate", { magic: 0 }, "quote.magic"],
    ["that attests something else", { type: 0x8017 }, "quote.type"],
    ["signed with SHA-1", { hash: "sha1" }, "quote.signature"],
    ["of no PCR", { selections: [] }, "quote.selection"],
    ["of another bank than the listed one", { selections: [sha1] }, "quote.selection"],
    ["that mixes banks", { selections: [sha256(7), sha1] }, "quote.selection"],
  ])("%s is refused", async (_name, quote, check) => {
    expect(await refusedChecks(attest(softwareTpm({ pcrs, quote })))).toContain(check);
  });

  test("is refused when the verifier's own nonce is empty too", async () => {
    const empty = Buffer.alloc(0);
    const attempt = authenticateTpm(await softwareTpm().collect(empty), empty, vi.fn());
    expect(await refusedChecks(attempt)).toEqual(["quote.nonce"]);
  });

  test("is refused when a value that it covers is missing", async () => {
    const attempt = attest(softwareTpm(), ({ pcrs }) => ({ pcrs: new Map([...pcrs].slice(1)) }));
    expect(await refusedChecks(attempt)).toContain("quote.selection");
  });

  test("is refused when bytes are moved from one value to the next", async () => {
    const attempt = attest(softwareTpm(), ({ pcrs }) => ({
      pcrs: pcrs.set(0, Buffer.alloc(31)).set(1, Buffer.alloc(33)),
    }));
    expect(await refusedChecks(attempt)).toContain("quote.selection");
  });

  test("is refused with a signature of another key type", async () => {
    const [ecc, rsa] = [softwareTpm(), softwareTpm({ ak: RSA })];
    for (const [tpm, other] of [
      [ecc, rsa],
      [rsa, ecc],
    ]) {
      const { signature } = await other.collect(nonce);
      expect(await refusedChecks(attest(tpm, () => ({ signature })))).toEqual(["quote.signature"]);
    }
  });

  test("that fails gives no values, and costs no activation", async () => {
    const evidence = await softwareTpm().collect(randomBytes(32));
    const { publicKey } = parseKey(evidence.attestationKey, "the key");
    expect(verifyQuote(evidence, publicKey, nonce).pcrs.size).toBe(0);
    const ask = vi.fn();
    await refusedChecks(authenticateTpm(evidence, nonce, ask));
    expect(ask).not.toHaveBeenCalled();
  });
});

describe("keys", () => {
  const confined = ["restricted", "fixedTPM", "fixedParent", "sensitiveDataOrigin"];

  test.each([...confined, "sign", "decrypt"])("with %s inverted are refused", async (name) => {
    const ak = { attributes: RSA.attributes ^ ATTRIBUTE[name] };
    const ek = { attributes: EK.attributes ^ ATTRIBUTE[name] };
    expect(await refusedChecks(attest(softwareTpm({ ak })))).toEqual(["ak.attributes"]);
    expect(await refusedChecks(attest(softwareTpm({ ek })))).toEqual(["ek.attributes"]);
  });

  const rsa1024 = { key: { ...RSA.key, bits: 1024 } };

  test.each([
    ["an AK of 1024 bits", { ak: rsa1024 }, "ak.strength"],
    ["an AK with exponent 1", { ak: { key: { ...RSA.key, exponent: 1 } } }, "ak.strength"],
    ["an AK named by SHA-1", { ak: { nameAlg: ALG.sha1 } }, "ak.strength"],
    ["an EK of 1024 bits", { ek: rsa1024 }, "ek.strength"],
    ["an EK named by SHA-1", { ek: { nameAlg: ALG.sha1 } }, "ek.strength"],
    ["an EK without a cipher", { ek: { symmetric: undefined } }, "ek.cipher"],
    ["an EK with 8-bit AES", { ek: { symmetric: { ...EK.symmetric, bits: 8 } } }, "ek.cipher"],
  ])("that are weak are refused: %s", async (_name, options, check) => {
    expect(await refusedChecks(attest(softwareTpm(options)))).toEqual([check]);
  });

  test.each([
    ["a point off the curve", {}, { y: Buffer.alloc(32, 1) }],
    ["the point at infinity", {}, { x: Buffer.alloc(0), y: Buffer.alloc(0) }],
    ["an oversized coordinate", {}, { x: Buffer.alloc(33) }],
    ["an unknown curve", {}, { curve: { id: 0x10 } }],
    ["an even modulus", RSA, { modulus: Buffer.alloc(256, 0xfe) }],
    ["a modulus shorter than it claims", RSA, { modulus: Buffer.alloc(256).fill(0xff, 128) }],
  ])("with %s are malformed", async (_name, ak, fields) => {
    const attempt = attest(softwareTpm({ ak }), ({ attestationKey }) => ({
      attestationKey: editKey(attestationKey, fields),
    }));
    await expect(attempt).rejects.toMatchObject({ code: "EVIDENCE_MALFORMED" });
  });
});

describe("credential activation", () => {
  test("refuses a genuine EK beside another TPM's AK, whichever TPM answers", async () => {
    const [genuine, other] = [softwareTpm(), softwareTpm()];
    const { endorsementKey } = await genuine.collect(nonce);
    const mixed = { ...(await other.collect(nonce)), endorsementKey };
    for (const tpm of [genuine, other]) {
      expect(await refusedChecks(attest(tpm, () => mixed))).toEqual(["ak.activation"]);
    }
  });

  test.each([0, 31, 32, 33])(
    "gives a wrong answer of %i bytes one try and no hint",
    async (size) => {
      const evidence = await softwareTpm().collect(nonce);
      const ask = vi.fn(async () => Buffer.alloc(size));
      const failure = await authenticateTpm(evidence, nonce, ask).catch((error) => error);
      expect(failure.code).toBe("EVIDENCE_REFUSED");
      expect(ask).toHaveBeenCalledOnce();
      expect(JSON.stringify([failure, failure.checks])).not.toMatch(/[0-9a-z+/]{20}/i);
    },
  );

  test("refuses an answer from an earlier exchange, even with the same nonce", async () => {
    const tpm = softwareTpm();
    const evidence = await tpm.collect(nonce);
    const answers = [];
    const replayFirst = async (challenge) => {
      answers.push(await tpm.answer(challenge, nonce));
      return answers[0];
    };
    await authenticateTpm(evidence, nonce, replayFirst);
    const again = authenticateTpm(evidence, nonce, replayFirst);
    expect(await refusedChecks(again)).toEqual(["ak.activation"]);
  });

  test("refuses an answer that was given for another connection's nonce", async () => {
    const tpm = softwareTpm();
    const relay = (challenge) => tpm.answer(challenge, randomBytes(32));
    const attempt = authenticateTpm(await tpm.collect(nonce), nonce, relay);
    expect(await refusedChecks(attempt)).toEqual(["ak.activation"]);
  });

  test("does not pass when the question cannot be put", async () => {
    const ask = () => Promise.reject(new Error("gone"));
    const evidence = await softwareTpm().collect(nonce);
    await expect(authenticateTpm(evidence, nonce, ask)).rejects.toThrow("gone");
  });
});

describe.each(["ecc", "rsa"])("damaged evidence with an %s AK", (kind) => {
  const tpm = softwareTpm({ pcrs, ak: ATTESTATION_TEMPLATES[kind] });
  const fields = ["endorsementKey", "attestationKey", "quote", "signature"];
  const typed = { code: expect.stringMatching(/^EVIDENCE_(REFUSED|MALFORMED|TRUNCATED)$/) };
  const seeded = { seed: 20, numRuns: 400 };
  const anyBit = fc.noBias(fc.nat(4095));

  test.each(fields)("is truncated wherever its %s is cut", async (field) => {
    const evidence = await tpm.collect(nonce);
    for (let length = 0; length < evidence[field].length; length++) {
      const cut = { ...evidence, [field]: evidence[field].subarray(0, length) };
      const attempt = authenticateTpm(cut, nonce, vi.fn());
      await expect(attempt).rejects.toMatchObject({ code: "EVIDENCE_TRUNCATED" });
    }
  });

  test.each(fields)("is malformed with a byte after its %s", async (field) => {
    const extend = (evidence) => ({ [field]: Buffer.concat([evidence[field], Buffer.of(0)]) });
    await expect(attest(tpm, extend)).rejects.toMatchObject({ code: "EVIDENCE_MALFORMED" });
  });

  test("is malformed with four billion PCR selections", async () => {
    const selectionCount = 4 + 2 + 36 + 34 + 25;
    const inflate = ({ quote }) => ({
      quote: quote.fill(0xff, selectionCount, selectionCount + 4),
    });
    await expect(attest(tpm, inflate)).rejects.toMatchObject({ code: "EVIDENCE_MALFORMED" });
  });

  test("never passes with a bit flipped in the AK, the quote or the signature", async () => {
    const flips = fc.asyncProperty(
      fc.constantFrom(...fields.slice(1)),
      anyBit,
      async (field, bit) => {
        const attempt = attest(tpm, (evidence) => ({ [field]: flipBit(evidence[field], bit) }));
        await expect(attempt).rejects.toMatchObject(typed);
      },
    );
    await fc.assert(flips, seeded);
  });

  test("never passes with a bit flipped in a PCR value", async () => {
    const flips = fc.asyncProperty(fc.nat(23), anyBit, async (index, bit) => {
      const flip = ({ pcrs }) => ({ pcrs: pcrs.set(index, flipBit(pcrs.get(index), bit)) });
      expect(await refusedChecks(attest(tpm, flip))).toEqual(["quote.pcr-digest"]);
    });
    await fc.assert(flips, { ...seeded, numRuns: 100 });
  });

  // The EK's policy is no part of its identity, so some flips are harmless.
  test("never gives another identity with a bit flipped in the EK", async () => {
    const flips = fc.asyncProperty(anyBit, async (bit) => {
      const flip = ({ endorsementKey }) => ({ endorsementKey: flipBit(endorsementKey, bit) });
      await attest(tpm, flip).then(
        (claims) => expect(claims.identity).toBe(tpm.identity),
        (failure) => expect(failure).toMatchObject(typed),
      );
    });
    await fc.assert(flips, seeded);
  });
});
