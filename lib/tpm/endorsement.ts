/** The kinds of endorsement key (EK), in the order in which they are preferred. */
export const ENDORSEMENT_KEY_KINDS = ["rsa-2048", "ecc-p256", "ecc-p384", "rsa-3072"] as const;

export type EndorsementKeyKind = (typeof ENDORSEMENT_KEY_KINDS)[number];
