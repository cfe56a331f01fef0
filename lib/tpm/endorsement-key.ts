import { ENDORSEMENT_KEY_KINDS, type EndorsementKeyKind } from "./endorsement.ts";
import { ENDORSEMENT_PROFILES, type EndorsementProfile, isOfKind } from "./endorsement-profile.ts";
import { EndorsementStore } from "./endorsement-store.ts";
import { primaryKey, type ResidentKey } from "./key.ts";
import { identityOf } from "./structures/public-key.ts";
import type { Tpm } from "./tpm.ts";

export interface Endorsement {
  kind: EndorsementKeyKind;
  key: ResidentKey;
  /** The EK's certificate as stored, then its intermediates. Empty without the former. */
  certificates: Buffer[];
}

interface Certified {
  kind: EndorsementKeyKind;
  profile: EndorsementProfile;
  certificate: Buffer;
}

/**
 * Chooses the EK. The kind is the one asked for, else the first with a certificate, else the first
 * that is persisted, else RSA 2048. Within it, the key with the given identity comes first, then
 * the key that the certificate is for, then a persisted one, then the standard one.
 */
export async function openEndorsementKey(
  tpm: Tpm,
  wanted: { kind?: EndorsementKeyKind; identity?: string },
): Promise<Endorsement> {
  const store = await EndorsementStore.open(tpm);
  const certified = await firstCertified(
    store,
    wanted.kind ? [wanted.kind] : ENDORSEMENT_KEY_KINDS,
  );
  const kind = wanted.kind ?? certified?.kind ?? firstPersistedKind(store) ?? "rsa-2048";
  const candidates = candidatesOf(tpm, store, kind, certified?.profile);
  const { identity } = wanted;
  const key =
    (identity && (await find(candidates, (key) => identityOf(key.publicKey) === identity))) ||
    (certified && (await find(candidates, (key) => appearsIn(certified.certificate, key)))) ||
    (await candidates[0]());
  const certificates = certified ? [certified.certificate, ...(await store.intermediates())] : [];
  return { kind, key, certificates };
}

async function firstCertified(
  store: EndorsementStore,
  kinds: readonly EndorsementKeyKind[],
): Promise<Certified | undefined> {
  for (const kind of kinds) {
    for (const profile of ENDORSEMENT_PROFILES[kind]) {
      const certificate = await store.certificate(profile);
      if (certificate) return { kind, profile, certificate };
    }
  }
  return undefined;
}

function firstPersistedKind({ persistedKeys }: EndorsementStore): EndorsementKeyKind | undefined {
  return ENDORSEMENT_KEY_KINDS.find((kind) =>
    persistedKeys.some((key) => isOfKind(key.area, kind)),
  );
}

/** Deriving a key is slow, so a candidate does it only when asked, and only once. */
type Candidate = () => Promise<ResidentKey>;

function candidatesOf(
  tpm: Tpm,
  store: EndorsementStore,
  kind: EndorsementKeyKind,
  likeliest: EndorsementProfile = ENDORSEMENT_PROFILES[kind][0],
): [Candidate, ...Candidate[]] {
  function derived(profile: EndorsementProfile): Candidate {
    let key: ResidentKey | undefined;
    return async () => {
      key ??= await primaryKey(tpm, await store.template(profile));
      return key;
    };
  }
  const persisted = store.persistedKeys.filter((key) => isOfKind(key.area, kind));
  const others = ENDORSEMENT_PROFILES[kind].filter((profile) => profile !== likeliest);
  const candidates: [Candidate, ...Candidate[]] = [derived(likeliest), ...others.map(derived)];
  candidates.unshift(...persisted.map((key) => async () => key));
  return candidates;
}

async function find(
  candidates: readonly Candidate[],
  matches: (key: ResidentKey) => boolean,
): Promise<ResidentKey | undefined> {
  for (const candidate of candidates) {
    const key = await candidate();
    if (matches(key)) return key;
  }
  return undefined;
}

/** Good enough for choosing, and needs no parser. The verifier makes the real comparison. */
function appearsIn(certificate: Buffer, { area: { key } }: ResidentKey): boolean {
  return certificate.includes(key.type === "rsa" ? key.modulus : key.x);
}
