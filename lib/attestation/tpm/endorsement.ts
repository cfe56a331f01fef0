import type { X509Certificate } from "node:crypto";
import { KeyUsageFlags } from "@peculiar/asn1-x509";
import { messageOf } from "../../base/failure.ts";
import { identityOf } from "../../tpm/structures/public-key.ts";
import type { Check } from "../check.ts";
import type { Claims } from "../evidence.ts";
import { fieldsOf, parseCertificate, subjectKeyOf } from "../x509/certificate.ts";
import { verifyChain } from "../x509/chain.ts";

export interface EndorsementTrust {
  roots: readonly X509Certificate[];
  intermediates: readonly X509Certificate[];
  /** EKs that are trusted without a certificate. */
  identities: ReadonlySet<string>;
}

/** tcg-kp-EKCertificate */
export const EK_CERTIFICATE_PURPOSE = "2.23.133.8.1";

const MAX_NODE_INTERMEDIATES = 8;
const DECRYPTION_USAGES = KeyUsageFlags.keyEncipherment | KeyUsageFlags.keyAgreement;

/** Says whether the EK belongs to a TPM that the policy trusts. Bad input is a failed check. */
export function checkEndorsement(
  claims: Pick<Claims, "identity" | "endorsementCertificates">,
  trust: EndorsementTrust,
  now: Date,
): Check[] {
  const { identity, endorsementCertificates } = claims;
  if (trust.identities.has(identity)) {
    return [{ name: "ek.listed", ok: true, detail: `identity ${identity} is listed` }];
  }
  const unlisted = (reason: string): Check[] => [
    { name: "ek.listed", ok: false, detail: `identity ${identity} is not listed, and ${reason}` },
  ];
  const [stored, ...sent] = endorsementCertificates;
  if (trust.roots.length === 0) return unlisted("the policy trusts no EK authority");
  if (!stored) return unlisted("its TPM has no EK certificate");
  try {
    const leaf = parseCertificate(stored);
    // What the node sends can only ever be a link in the chain, never its end.
    const intermediates = [...trust.intermediates, ...readableIntermediates(sent)];
    const chain = verifyChain(leaf, { roots: trust.roots, intermediates }, now);
    if (!chain.ok) return [{ name: "ek.chain", ok: false, detail: chain.detail }];
    return [
      { name: "ek.chain", ok: true, detail: chain.detail },
      checkCertifiedKey(leaf, identity),
      checkPurpose(leaf),
    ];
  } catch (error) {
    const detail = `the EK certificate cannot be read: ${messageOf(error)}`;
    return [{ name: "ek.certificate", ok: false, detail }];
  }
}

/** Junk in a TPM's chain storage is harmless where the policy supplies the intermediates. */
function readableIntermediates(sent: readonly Buffer[]): X509Certificate[] {
  return sent.slice(0, MAX_NODE_INTERMEDIATES).flatMap((bytes) => {
    try {
      return [parseCertificate(bytes)];
    } catch {
      return [];
    }
  });
}

function checkCertifiedKey(leaf: X509Certificate, identity: string): Check {
  const certified = identityOf(subjectKeyOf(leaf));
  const detail = `the certificate is for identity ${certified}, the node is ${identity}`;
  return { name: "ek.certified-key", ok: certified === identity, detail };
}

/** The same authority may certify keys that are not EKs, and that no TPM guards. */
function checkPurpose(leaf: X509Certificate): Check {
  const fault = purposeFault(leaf);
  return { name: "ek.purpose", ok: !fault, detail: `the certificate ${fault ?? "is for an EK"}` };
}

function purposeFault(leaf: X509Certificate): string | undefined {
  const { isAuthority, keyUsage, purposes } = fieldsOf(leaf);
  if (isAuthority) return "is that of a certificate authority";
  if (purposes && !purposes.includes(EK_CERTIFICATE_PURPOSE)) {
    return "has an extended key usage without tcg-kp-EKCertificate";
  }
  if (keyUsage !== undefined && !(keyUsage & DECRYPTION_USAGES)) {
    return "allows neither key encipherment nor key agreement";
  }
  return undefined;
}
