import { splitCertificates } from "../attestation/x509/envelope.ts";
import { NO_BYTES } from "../base/bytes.ts";
import { listHandles } from "./commands/capability.ts";
import { readNv } from "./commands/nv.ts";
import { readPublic } from "./commands/object.ts";
import { hasEndorsementPolicy } from "./endorsement-policy.ts";
import { type EndorsementProfile, withNonce } from "./endorsement-profile.ts";
import { persistedKey, type ResidentKey } from "./key.ts";
import {
  CONFINED,
  hasAttribute,
  type PublicArea,
  parsePublicArea,
} from "./structures/public-area.ts";
import type { Tpm } from "./tpm.ts";

const PERSISTED_KEYS = { first: 0x81010000, last: 0x8101ffff };
const NV_INDEXES = { first: 0x01c00000, last: 0x01c001ff };
const FIRST_CHAIN_INDEX = 0x01c00100;

/** What a TPM's maker or owner has left in it about its endorsement keys. */
export class EndorsementStore {
  readonly persistedKeys: readonly ResidentKey[];
  readonly #tpm: Tpm;
  readonly #indexes: readonly number[];

  static async open(tpm: Tpm): Promise<EndorsementStore> {
    const indexes = await listHandles(tpm, NV_INDEXES);
    return new EndorsementStore(tpm, indexes, await readPersistedKeys(tpm));
  }

  private constructor(tpm: Tpm, indexes: number[], persistedKeys: ResidentKey[]) {
    this.persistedKeys = persistedKeys;
    this.#tpm = tpm;
    this.#indexes = indexes;
  }

  certificate(profile: EndorsementProfile): Promise<Buffer | undefined> {
    return this.#read(profile.certificateIndex);
  }

  async template(profile: EndorsementProfile): Promise<PublicArea> {
    const stored = await this.#read(profile.templateIndex);
    const template = stored ? parsePublicArea(stored, "the EK template") : profile.template;
    const nonce = await this.#read(profile.nonceIndex);
    return nonce ? { ...template, key: withNonce(template.key, nonce) } : template;
  }

  /** They are stored end to end, and one may run on into the next index. */
  async intermediates(): Promise<Buffer[]> {
    const parts = [];
    for (const index of this.#indexes) {
      if (index >= FIRST_CHAIN_INDEX) parts.push((await this.#read(index)) ?? NO_BYTES);
    }
    return splitCertificates(Buffer.concat(parts));
  }

  async #read(index: number | undefined): Promise<Buffer | undefined> {
    if (index === undefined || !this.#indexes.includes(index)) return undefined;
    return readNv(this.#tpm, index);
  }
}

async function readPersistedKeys(tpm: Tpm): Promise<ResidentKey[]> {
  const keys = [];
  for (const handle of await listHandles(tpm, PERSISTED_KEYS)) {
    const publicArea = await readPublic(tpm, handle);
    if (isEndorsementKey(publicArea)) keys.push(persistedKey(handle, publicArea));
  }
  return keys;
}

/** Other software keeps other keys in the same range, some of types that we cannot even parse. */
function isEndorsementKey(publicArea: Buffer): boolean {
  try {
    const area = parsePublicArea(publicArea, "a persisted key");
    const confined = CONFINED.every((name) => hasAttribute(area, name));
    return confined && hasAttribute(area, "decrypt") && hasEndorsementPolicy(area);
  } catch {
    return false;
  }
}
