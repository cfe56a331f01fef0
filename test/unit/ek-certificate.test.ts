import { generateKeyPairSync, sign, X509Certificate } from "node:crypto";
import { AsnConvert } from "@peculiar/asn1-schema";
import * as x509 from "@peculiar/asn1-x509";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { describeChecks, failedChecks, passed } from "../../lib/attestation/check.ts";
import { checkEndorsement, EK_CERTIFICATE_PURPOSE } from "../../lib/attestation/tpm/endorsement.ts";
import { parseCertificate, subjectKeyOf } from "../../lib/attestation/x509/certificate.ts";
import { verifyChain } from "../../lib/attestation/x509/chain.ts";
import { splitCertificates, unwrapCertificate } from "../../lib/attestation/x509/envelope.ts";
import {
  authorityExtensions,
  extension,
  issueCertificate,
  leafExtensions,
} from "../../lib/attestation/x509/issue.ts";
import { identityOf } from "../../lib/tpm/structures/public-key.ts";
import { describeWithSharedData, readShared, readSharedJson } from "../support/shared-data.ts";

const now = new Date("2025-01-01T00:00:00Z");
const EK_EXTENSIONS = leafExtensions("keyAgreement", EK_CERTIFICATE_PURPOSE);
const in2020 = { notBefore: new Date("2020-01-01Z"), notAfter: new Date("2020-12-31Z") };
const in2030 = { notBefore: new Date("2030-01-01Z"), notAfter: new Date("2030-12-31Z") };

function party(name, issuer = undefined, fields = {}) {
  const keys = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const subject = { name, extensions: authorityExtensions(), ...keys, ...fields };
  return { ...subject, certificate: issueCertificate(subject, issuer ?? subject) };
}

function hierarchy(fields = {}) {
  const root = party("root", undefined, fields.root);
  const intermediate = party("intermediate", root, fields.intermediate);
  const leaf = party("TPM", intermediate, { extensions: EK_EXTENSIONS, ...fields.leaf });
  return { root, intermediate, leaf };
}

function check(endorsementKey, endorsementCertificates, trust, time = now) {
  const identity = identityOf(endorsementKey);
  const claims = {
    type: "tpm",
    identity,
    pcrs: new Map(),
    endorsementKey,
    endorsementCertificates,
  };
  const nothing = { roots: [], intermediates: [], identities: new Set() };
  return checkEndorsement(claims, { ...nothing, ...trust }, time);
}

/** The node sends its certificate and the intermediate; the policy has only the root. */
function checkSent({ root, intermediate, leaf }, stored = leaf.certificate.raw) {
  const sent = [stored, intermediate.certificate.raw];
  return check(leaf.publicKey, sent, { roots: [root.certificate] });
}

const faults = (checks) => describeChecks(failedChecks(checks));

/** A SEQUENCE whose length takes more bytes than DER allows. */
function laxSequence(...parts) {
  const content = Buffer.concat(parts);
  const header = Buffer.of(0x30, 0x83, 0, 0, 0);
  header.writeUInt16BE(content.length, 3);
  return Buffer.concat([header, content]);
}

/** Signs the leaf again, in lax encoding, after `edit` has changed it. */
function reissue({ intermediate, leaf }, edit = (_tbs) => {}, hash = "sha256") {
  const { tbsCertificate } = AsnConvert.parse(leaf.certificate.raw, x509.Certificate);
  edit(tbsCertificate);
  const der = Buffer.from(AsnConvert.serialize(tbsCertificate));
  const tbs = laxSequence(der.subarray(2 + (der[1] & 0x7f)));
  const signature = sign(hash, tbs, intermediate.privateKey);
  const algorithm = Buffer.from(AsnConvert.serialize(tbsCertificate.signature));
  return laxSequence(tbs, algorithm, Buffer.of(3, signature.length + 1, 0), signature);
}

describe("an endorsement key", () => {
  const chain = hierarchy();
  const { root, intermediate, leaf } = chain;
  const roots = [root.certificate];
  const der = leaf.certificate.raw;

  test("is trusted when it is listed, whatever its certificate", () => {
    const identities = new Set([identityOf(leaf.publicKey)]);
    expect(passed(check(leaf.publicKey, [Buffer.from("junk")], { identities }))).toBe(true);
  });

  test("is trusted through an intermediate from the node or from the policy", () => {
    expect(passed(checkSent(chain))).toBe(true);
    const trust = { roots, intermediates: [intermediate.certificate] };
    expect(passed(check(leaf.publicKey, [der, Buffer.from("junk")], trust))).toBe(true);
  });

  test("is trusted through a renewed intermediate beside its expired certificate", () => {
    const expired = issueCertificate({ ...intermediate, validity: in2020 }, root);
    const trust = { roots, intermediates: [expired, intermediate.certificate] };
    expect(passed(check(leaf.publicKey, [der], trust))).toBe(true);
  });

  test.each([
    ["padded", Buffer.concat([der, Buffer.alloc(400, 0xff)])],
    ["behind an NV header", Buffer.concat([Buffer.from("10010004641002", "hex"), der])],
    ["not strict DER", reissue(chain)],
  ])("is trusted with a certificate that is %s", (_name, stored) => {
    expect(passed(checkSent(chain, stored))).toBe(true);
  });

  test("is trusted with a certificate that labels it RSAES-OAEP", () => {
    const rsa = hierarchy({ leaf: generateKeyPairSync("rsa", { modulusLength: 2048 }) });
    const stored = reissue(rsa, ({ subjectPublicKeyInfo }) => {
      subjectPublicKeyInfo.algorithm.algorithm = "1.2.840.113549.1.1.7";
    });
    expect(passed(checkSent(rsa, stored))).toBe(true);
  });

  test("is refused when it is neither listed nor certified", () => {
    expect(faults(check(leaf.publicKey, [], { roots }))).toMatch(/^ek.listed: .* no EK cert/);
    expect(faults(check(leaf.publicKey, [der], {}))).toMatch(/^ek.listed: .* no EK authority/);
  });

  test("is refused beside a real certificate for another key", () => {
    const other = { ...leaf, publicKey: party("other").publicKey };
    expect(faults(checkSent({ ...chain, leaf: other }))).toMatch(/^ek.certified-key/);
  });

  test("is refused under a root that the node sends, even one with the trusted name", () => {
    const forged = hierarchy();
    const sent = [forged.leaf, forged.intermediate, forged.root].map((one) => one.certificate.raw);
    const checks = check(forged.leaf.publicKey, sent, { roots });
    expect(faults(checks)).toMatch(/^ek.chain: .* is not signed by "CN=root"/);
  });

  test("is refused when only the policy's intermediate vouches for it", () => {
    const trust = {
      roots: [party("other").certificate],
      intermediates: [intermediate.certificate],
    };
    expect(faults(check(leaf.publicKey, [der], trust))).toMatch(/^ek.chain: no chain/);
  });

  test("is refused with a certificate that is signed with SHA-1", () => {
    const useSha1 = (tbs) => Object.assign(tbs.signature, { algorithm: "1.2.840.10045.4.1" });
    expect(faults(checkSent(chain, reissue(chain, useSha1, "sha1")))).toMatch(/SHA1/);
  });

  const only = (...extensions) => ({ extensions });
  const [isAuthority, signsCertificates] = authorityExtensions();
  const [isNoAuthority, agreesKeys] = EK_EXTENSIONS;
  const constrained = only(isAuthority, extension("2.5.29.30", new x509.NameConstraints()));
  const forTls = only(...leafExtensions("keyAgreement", x509.id_kp_serverAuth));
  const forSigning = only(...leafExtensions("digitalSignature", EK_CERTIFICATE_PURPOSE));

  test.each([
    ["an expired leaf", { leaf: { validity: in2020 } }, /to 2020-12-31.* is 2025-01-01/],
    ["a future leaf", { leaf: { validity: in2030 } }, /from 2030-01-01.* is 2025-01-01/],
    ["an expired intermediate", { intermediate: { validity: in2020 } }, /intermediate" is valid/],
    ["an expired root", { root: { validity: in2020 } }, /root" is valid/],
    ["an issuer that is no CA", { intermediate: only(isNoAuthority, signsCertificates) }, /not a/],
    ["an issuer without constraints", { intermediate: only(signsCertificates) }, /not a/],
    ["an issuer that may not sign", { intermediate: only(isAuthority, agreesKeys) }, /^ek.chain/],
    ["too long a path", { root: only(...authorityExtensions(0)) }, /allows 0 authorities/],
    ["an unknown critical extension", { intermediate: constrained }, /2.5.29.30/],
    ["a leaf that is a CA", { leaf: only(isAuthority) }, /^ek.purpose/],
    ["a leaf for another purpose", { leaf: forTls }, /^ek.purpose/],
    ["a leaf for a signing key", { leaf: forSigning }, /^ek.purpose/],
  ])("is refused with %s", (_name, fields, reason) => {
    expect(faults(checkSent(hierarchy(fields)))).toMatch(reason);
  });

  test("is refused promptly among a thousand certificates that all name one another", () => {
    const loop = party("intermediate").certificate.raw;
    const started = performance.now();
    const checks = check(leaf.publicKey, [der, ...Array(1000).fill(loop)], { roots });
    expect(faults(checks)).toMatch(/^ek.chain: no chain/);
    expect(performance.now() - started).toBeLessThan(1000);
  });

  test("is refused, without an exception, wherever its certificate is cut", () => {
    for (let length = 0; length < der.length; length++) {
      expect(faults(checkSent(chain, der.subarray(0, length)))).toMatch(/^ek.certificate/);
    }
  });

  test.each([
    ["claims 4 GiB", Buffer.from("3084ffffffff00", "hex")],
    ["nests deeply", Array.from({ length: 1500 }).reduce((inner) => laxSequence(inner), der)],
  ])("is refused with a certificate that %s", (_name, stored) => {
    expect(faults(checkSent(chain, stored))).toMatch(/^ek.certificate/);
  });

  test("is refused with any bit of its certificate flipped", () => {
    const flips = fc.property(fc.noBias(fc.nat(der.length * 8 - 1)), (bit) => {
      const flipped = Buffer.from(der);
      flipped[bit >> 3] ^= 1 << (bit & 7);
      return !passed(checkSent(chain, flipped));
    });
    fc.assert(flips, { seed: 20, numRuns: 400 });
  });

  test("has its intermediates cut out of a run of certificates and filler", () => {
    const [first, second] = [intermediate.certificate.raw, root.certificate.raw];
    const stored = Buffer.concat([first, Buffer.alloc(9, 0xff), second, der.subarray(0, 50)]);
    expect(splitCertificates(stored)).toEqual([first, second]);
  });
});

describeWithSharedData("vendors' certificates", () => {
  const read = (path) => readShared(`evidence/tpm/${path}`);
  const bundle = (path) =>
    read(path)
      .toString()
      .match(/-----BEGIN[^-]+-----[^-]+-----END[^-]+-----/g)
      .map((pem) => new X509Certificate(pem));

  function load(id) {
    const entry = readSharedJson("evidence/tpm/cases.json").find((one) => one.id === id);
    const { cert } = entry.files;
    const stored = cert.endsWith(".pem") ? bundle(cert)[0].raw : read(cert);
    const trust = {
      roots: bundle("ca/anchors.pem"),
      intermediates: bundle("ca/intermediates.pem"),
    };
    return { stored, trust, certificate: parseCertificate(stored), expected: entry.expect };
  }

  test.each([
    "st-rsa-ff-padded",
    "st-ecc",
    "gce-ek-rsa",
    "gce-ek-ecc",
    "nuvoton-padded-unknown-root",
  ])("%s gets the verdict that OpenSSL gives", (id) => {
    const { stored, trust, certificate, expected } = load(id);
    for (const { at, valid, length } of expected.chain) {
      const checks = check(subjectKeyOf(certificate), [stored], trust, new Date(at));
      expect(passed(checks), faults(checks)).toBe(valid);
      expect(verifyChain(certificate, trust, new Date(at)).path?.length).toBe(length);
    }
  });

  test("one behind an NV header is read, and refused for its SHA-1 signature", () => {
    const { stored, trust, certificate, expected } = load("st-tpm12-nv-header");
    expect(unwrapCertificate(stored)).toHaveLength(expected.derLength);
    const checks = check(subjectKeyOf(certificate), [stored], trust, new Date("2020-01-01Z"));
    expect(faults(checks)).toMatch(/^ek.chain: the certificate is signed with sha1/);
  });

  test("a root whose name is not in DER order verifies over its original bytes", () => {
    const { stored, certificate } = load("nuvoton-root-unsorted-name");
    const authorities = { roots: [parseCertificate(stored)], intermediates: [] };
    expect(verifyChain(certificate, authorities, now).ok).toBe(true);
  });
});
