import pLimit from "p-limit";
import type { NodeStatus } from "../lib/admission/node-record.ts";
import { asFailure } from "../lib/base/failure.ts";
import type { Logger } from "../lib/daemon/log.ts";
import type { Store } from "./store.ts";

const WRITES_AT_ONCE = 4;

/** Saves statuses behind the answers. Each node has one place in the queue, and its latest wins. */
export class StatusWriter {
  readonly #store: Store;
  readonly #log: Logger;
  readonly #unsaved = new Map<string, NodeStatus>();
  readonly #limit = pLimit(WRITES_AT_ONCE);

  constructor(store: Store, log: Logger) {
    this.#store = store;
    this.#log = log;
  }

  latest(identity: string): NodeStatus | undefined {
    return this.#unsaved.get(identity) ?? this.#store.node(identity)?.status;
  }

  save(identity: string, status: NodeStatus): void {
    const isQueued = this.#unsaved.has(identity);
    this.#unsaved.set(identity, status);
    if (!isQueued) void this.#limit(() => this.#write(identity));
  }

  async #write(identity: string): Promise<void> {
    const status = this.#unsaved.get(identity);
    if (!status) return;
    await this.#store.setStatus(identity, status).catch((error: unknown) => {
      this.#log.warn({ identity, problem: asFailure(error) }, "A node's status is not saved");
    });
    if (this.#unsaved.get(identity) === status) this.#unsaved.delete(identity);
    else void this.#limit(() => this.#write(identity));
  }
}
