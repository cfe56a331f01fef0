import type { MessageInitShape } from "@bufbuild/protobuf";
import type { Challenge } from "../attestation/evidence.ts";
import type * as wire from "../protocol/generated/constellation/v1/atls_pb.ts";
import { protocolViolation } from "../protocol/problem.ts";
import type { Proof } from "./credentials.ts";

export function encodeProof(proof: Proof): MessageInitShape<typeof wire.ProofSchema> {
  switch (proof.type) {
    case "anonymous":
      return { kind: { case: "anonymous", value: {} } };
    case "cluster-key":
      return { kind: { case: "clusterKey", value: proof } };
    case "tpm":
      return { kind: { case: "tpm", value: { ...proof, pcrs: Object.fromEntries(proof.pcrs) } } };
  }
}

export function decodeProof({ kind }: wire.Proof): Proof {
  switch (kind.case) {
    case "anonymous":
      return { type: "anonymous" };
    case "clusterKey": {
      const { publicKey, signature } = kind.value;
      return { type: "cluster-key", publicKey: view(publicKey), signature: view(signature) };
    }
    case "tpm":
      return decodeTpmEvidence(kind.value);
    default:
      throw protocolViolation("the peer's proof is of a kind that this release does not know");
  }
}

function decodeTpmEvidence(message: wire.TpmEvidence): Proof {
  const pcrs = Object.entries(message.pcrs);
  return {
    type: "tpm",
    endorsementKey: view(message.endorsementKey),
    endorsementCertificates: message.endorsementCertificates.map(view),
    attestationKey: view(message.attestationKey),
    quote: view(message.quote),
    signature: view(message.signature),
    pcrs: new Map(pcrs.map(([index, value]) => [Number(index), view(value)])),
  };
}

export function encodeChallenge(
  challenge: Challenge,
): MessageInitShape<typeof wire.ChallengeSchema> {
  return { kind: { case: "activation", value: challenge } };
}

export function decodeChallenge({ kind }: wire.Challenge): Challenge {
  if (kind.case !== "activation") {
    throw protocolViolation("the peer's challenge is of a kind that this release does not know");
  }
  const { credential, encryptedSeed } = kind.value;
  return { type: "activation", credential: view(credential), encryptedSeed: view(encryptedSeed) };
}

export function view(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}
