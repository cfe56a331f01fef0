import type { KeyObject } from "node:crypto";

/** What a node with a TPM presents. Every field is untrusted. */
export interface TpmEvidence {
  type: "tpm";
  /** TPMT_PUBLIC of the endorsement key (EK). */
  endorsementKey: Buffer;
  /** The EK's certificate as the TPM stores it, then any intermediates. May be empty. */
  endorsementCertificates: Buffer[];
  /** TPMT_PUBLIC of the attestation key (AK). */
  attestationKey: Buffer;
  /** TPMS_ATTEST */
  quote: Buffer;
  /** TPMT_SIGNATURE */
  signature: Buffer;
  /** The SHA-256 bank, by index. */
  pcrs: Map<number, Buffer>;
}

export type Evidence = TpmEvidence;

/** A secret that only the TPM with both the EK and the AK can unwrap. */
export interface ActivationChallenge {
  type: "activation";
  /** The content of a TPM2B_ID_OBJECT. */
  credential: Buffer;
  /** The content of a TPM2B_ENCRYPTED_SECRET. */
  encryptedSeed: Buffer;
}

/** A question that a verifier puts to the node after it has read the evidence. */
export type Challenge = ActivationChallenge;

/**
 * What is known of a node once its evidence has proved authentic and fresh.
 * Whether that is good enough is the policy's question.
 */
export interface Claims {
  type: "tpm";
  /** Lower-case hex SHA-256 of the EK's DER SubjectPublicKeyInfo. */
  identity: string;
  /** Lower-case hex, and only the registers that the quote signs. */
  pcrs: ReadonlyMap<number, string>;
  endorsementKey: KeyObject;
  /** As the node sent them: still untrusted. */
  endorsementCertificates: readonly Buffer[];
}
