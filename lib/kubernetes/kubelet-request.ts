// A kubelet's certificate request. Both sides build it from the name and the public key, so the
// service never parses a node's request, and it can hold nothing else.
import { type KeyObject, sign, verify } from "node:crypto";
import { Attributes, CertificationRequest, CertificationRequestInfo } from "@peculiar/asn1-csr";
import { AsnConvert } from "@peculiar/asn1-schema";
import { AlgorithmIdentifier, SubjectPublicKeyInfo } from "@peculiar/asn1-x509";
import { distinguishedName, ECDSA_WITH_SHA256, encode } from "../attestation/x509/issue.ts";

export interface KubeletRequest {
  nodeName: string;
  /** P-256 */
  publicKey: KeyObject;
  signature: Uint8Array;
}

export function kubeletSubject(nodeName: string) {
  return { name: `system:node:${nodeName}`, organization: "system:nodes" };
}

export function signKubeletRequest(nodeName: string, publicKey: KeyObject, privateKey: KeyObject) {
  return sign("sha256", encode(contentOf({ nodeName, publicKey })), privateKey);
}

export function isSignedByItsKey(request: KubeletRequest): boolean {
  return verify("sha256", encode(contentOf(request)), request.publicKey, request.signature);
}

/** PKCS #10 */
export function toPem(request: KubeletRequest): string {
  const whole = new CertificationRequest({
    certificationRequestInfo: contentOf(request),
    signatureAlgorithm: new AlgorithmIdentifier({ algorithm: ECDSA_WITH_SHA256 }),
    signature: Uint8Array.from(request.signature).buffer,
  });
  const body = encode(whole)
    .toString("base64")
    .replace(/.{64}(?=.)/g, "$&\n");
  return `-----BEGIN CERTIFICATE REQUEST-----\n${body}\n-----END CERTIFICATE REQUEST-----\n`;
}

function contentOf({ nodeName, publicKey }: Omit<KubeletRequest, "signature">) {
  const spki = publicKey.export({ type: "spki", format: "der" });
  return new CertificationRequestInfo({
    subject: distinguishedName(kubeletSubject(nodeName)),
    subjectPKInfo: AsnConvert.parse(spki, SubjectPublicKeyInfo),
    attributes: new Attributes(),
  });
}
