import { type KeyObject, randomBytes, sign, X509Certificate } from "node:crypto";
import { AsnConvert, OctetString } from "@peculiar/asn1-schema";
import * as x509 from "@peculiar/asn1-x509";

const ECDSA_WITH_SHA256 = "1.2.840.10045.4.3.2";
const COMMON_NAME = "2.5.4.3";

/** Simulated machines have no trustworthy clock. RFC 5280 reserves this end for "never". */
const ALWAYS = { notBefore: new Date("1970-01-01Z"), notAfter: new Date("9999-12-31T23:59:59Z") };

export interface Issuer {
  name: string;
  /** An elliptic-curve key. */
  privateKey: KeyObject;
}

export interface Subject {
  name: string;
  publicKey: KeyObject;
  extensions: x509.Extension[];
  validity?: { notBefore: Date; notAfter: Date };
}

export function issueCertificate(subject: Subject, issuer: Issuer): X509Certificate {
  const signatureAlgorithm = new x509.AlgorithmIdentifier({ algorithm: ECDSA_WITH_SHA256 });
  const spki = subject.publicKey.export({ type: "spki", format: "der" });
  const tbsCertificate = new x509.TBSCertificate({
    version: x509.Version.v3,
    // The leading byte keeps the number positive and its encoding minimal.
    serialNumber: Uint8Array.of(1, ...randomBytes(16)).buffer,
    signature: signatureAlgorithm,
    issuer: commonName(issuer.name),
    validity: new x509.Validity(subject.validity ?? ALWAYS),
    subject: commonName(subject.name),
    subjectPublicKeyInfo: AsnConvert.parse(spki, x509.SubjectPublicKeyInfo),
    extensions: new x509.Extensions(subject.extensions),
  });
  const signature = sign("sha256", encode(tbsCertificate), issuer.privateKey);
  const signatureValue = Uint8Array.from(signature).buffer;
  const certificate = new x509.Certificate({ tbsCertificate, signatureAlgorithm, signatureValue });
  return new X509Certificate(encode(certificate));
}

export function authorityExtensions(pathLength?: number): x509.Extension[] {
  const constraints = new x509.BasicConstraints({ cA: true, pathLenConstraint: pathLength });
  return [
    extension(x509.id_ce_basicConstraints, constraints),
    extension(x509.id_ce_keyUsage, new x509.KeyUsage(x509.KeyUsageFlags.keyCertSign)),
  ];
}

export function leafExtensions(
  usage: keyof typeof x509.KeyUsageFlags,
  purpose: string,
): x509.Extension[] {
  return [
    extension(x509.id_ce_basicConstraints, new x509.BasicConstraints()),
    extension(x509.id_ce_keyUsage, new x509.KeyUsage(x509.KeyUsageFlags[usage])),
    extension(x509.id_ce_extKeyUsage, new x509.ExtendedKeyUsage([purpose]), false),
  ];
}

export function extension(extnID: string, value: object, critical = true): x509.Extension {
  return new x509.Extension({ extnID, critical, extnValue: new OctetString(encode(value)) });
}

function commonName(utf8String: string): x509.Name {
  const value = new x509.AttributeValue({ utf8String });
  const attribute = new x509.AttributeTypeAndValue({ type: COMMON_NAME, value });
  return new x509.Name([new x509.RelativeDistinguishedName([attribute])]);
}

function encode(value: object): Buffer {
  return Buffer.from(AsnConvert.serialize(value));
}
