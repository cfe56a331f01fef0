import { setTimeout as sleep } from "node:timers/promises";
import pLimit from "p-limit";
import type { NodeRecord, NodeStatus } from "../lib/admission/node-record.ts";
import { asFailure } from "../lib/base/failure.ts";
import type { Logger } from "../lib/daemon/log.ts";
import type { Store } from "./store.ts";

const WRITES_AT_ONCE = 4;
/** After each write. A node chooses what it reports, so it could otherwise flood the store. */
const REST_MS = { approved: 2000, unapproved: 10_000 };

/** Saves statuses behind the answers. Each node has one place in the queue, and its latest wins. */
export class StatusWriter {
  readonly #store: Store;
  readonly #log: Logger;
  readonly #recent = new Map<string, NodeStatus>();
  readonly #limit = pLimit(WRITES_AT_ONCE);

  constructor(store: Store, log: Logger) {
    this.#store = store;
    this.#log = log;
  }

  /** The record with its newest status, which may not be saved yet. */
  current(record: NodeRecord): NodeRecord {
    return { ...record, status: this.#recent.get(record.identity) ?? record.status };
  }

  save({ identity, approved }: NodeRecord, status: NodeStatus): void {
    const isUnderWay = this.#recent.has(identity);
    this.#recent.set(identity, status);
    if (!isUnderWay) void this.#drain(identity, approved ? REST_MS.approved : REST_MS.unapproved);
  }

  async #drain(identity: string, restMs: number): Promise<void> {
    let written: NodeStatus | undefined;
    while (this.#recent.get(identity) !== written) {
      written = await this.#limit(() => this.#write(identity));
      await sleep(restMs, undefined, { ref: false });
    }
    this.#recent.delete(identity);
  }

  async #write(identity: string): Promise<NodeStatus | undefined> {
    const status = this.#recent.get(identity);
    try {
      if (status) await this.#store.setStatus(identity, status);
    } catch (error) {
      this.#log.warn({ identity, problem: asFailure(error) }, "A node's status is not saved");
    }
    return status;
  }
}
