import type { NodeRecord } from "./node-record.ts";
import type { Policy } from "./policy.ts";

/** What a decision may look up. It is all in memory, so a decision never waits for a store. */
export interface Fleet {
  policies(): readonly Policy[];
  node(identity: string): NodeRecord | undefined;
  /** The identity to which a name belongs. A node that is only pending holds no name. */
  ownerOf(name: string): string | undefined;
}

/** Node records, indexed both ways. */
export class NodeIndex {
  readonly #byIdentity = new Map<string, NodeRecord>();
  readonly #owners = new Map<string, string>();

  constructor(records: readonly NodeRecord[] = []) {
    for (const record of records) this.set(record);
  }

  get(identity: string): NodeRecord | undefined {
    return this.#byIdentity.get(identity);
  }

  ownerOf(name: string): string | undefined {
    return this.#owners.get(name);
  }

  all(): NodeRecord[] {
    return [...this.#byIdentity.values()];
  }

  set(record: NodeRecord): void {
    this.delete(record.identity);
    this.#byIdentity.set(record.identity, record);
    if (record.approved) this.#owners.set(record.name, record.identity);
  }

  delete(identity: string): void {
    const name = this.get(identity)?.name;
    if (name && this.ownerOf(name) === identity) this.#owners.delete(name);
    this.#byIdentity.delete(identity);
  }
}
