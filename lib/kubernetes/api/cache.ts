import { randomInt } from "node:crypto";
import { createInterface } from "node:readline";
import * as z from "zod";
import { backoff, pause } from "../../base/wait.ts";
import type { Logger } from "../../daemon/log.ts";
import { type Kubernetes, parseAs } from "./client.ts";
import { type KubernetesObject, pathOf, type Resource } from "./resource.ts";
import { ApiFailure, hasStatus } from "./transport.ts";

const MAX_RETRY_MS = 10_000;
/** The server ends each watch after about this long, so a dead connection cannot go unnoticed. */
const WATCH_SECONDS = { least: 60, most: 120, grace: 15 };

const versioned = z.looseObject({ metadata: z.looseObject({ resourceVersion: z.string() }) });

const eventSchema = z.discriminatedUnion("type", [
  z.object({
    type: z.enum(["ADDED", "MODIFIED", "DELETED", "BOOKMARK"]),
    object: versioned,
  }),
  z.object({ type: z.literal("ERROR"), object: z.object({ code: z.int(), message: z.string() }) }),
]);

export type Listener<Item> = (before: Item | undefined, after: Item | undefined) => void;

export interface Watching {
  api: Kubernetes;
  log: Logger;
  stop: AbortSignal;
}

/** A copy of some objects that follows the API server, and outlives its outages. */
export class WatchCache<Item extends KubernetesObject> {
  readonly resource: Resource<Item>;
  readonly #watching: Watching;
  readonly #fieldSelector: string | undefined;
  readonly #items = new Map<string, Item>();
  readonly #listeners: Listener<Item>[] = [];
  #version: string | undefined;
  #heardAt = Number.NEGATIVE_INFINITY;

  constructor(watching: Watching, resource: Resource<Item>, onlyName?: string) {
    this.#watching = watching;
    this.resource = resource;
    this.#fieldSelector = onlyName && `metadata.name=${onlyName}`;
  }

  /** Resolves once the cache is filled, or on a stop. It follows the API until the stop. */
  start(): Promise<void> {
    const { promise, resolve } = Promise.withResolvers<void>();
    void this.#follow(resolve).finally(resolve);
    return promise;
  }

  /** How long ago the API server last showed that this copy is current. */
  get ageMs(): number {
    return performance.now() - this.#heardAt;
  }

  get size(): number {
    return this.#items.size;
  }

  get(name: string): Item | undefined {
    return this.#items.get(name);
  }

  all(): Item[] {
    return [...this.#items.values()];
  }

  onChange(listener: Listener<Item>): void {
    this.#listeners.push(listener);
  }

  /** Takes in the result of our own write, unless the watch has already gone past it. */
  remember(item: Item | undefined): void {
    if (item && isLater(item.metadata.resourceVersion, this.#version)) this.#put(item);
  }

  async #follow(onFilled: () => void): Promise<void> {
    const { api, log, stop } = this.#watching;
    for (let failures = 0; !stop.aborted; ) {
      try {
        if (this.#version === undefined) await this.#relist();
        onFilled();
        await this.#watch();
        failures = 0;
      } catch (error) {
        if (stop.aborted) return;
        // Our place may have expired, or etcd may have been restored meanwhile.
        this.#version = undefined;
        const level = failures++ % 30 === 0 && !hasStatus(error, 410) ? "warn" : "debug";
        const problem = api.transport.asUnavailable(error);
        log[level]({ kind: this.resource.kind, problem }, "A watch failed; the cache stays in use");
      }
      await pause(backoff(failures, MAX_RETRY_MS), stop);
    }
  }

  async #relist(): Promise<void> {
    const { api, stop } = this.#watching;
    const { items, resourceVersion } = await api.list(this.resource, this.#fieldSelector, stop);
    const present = new Set(items.map(({ metadata }) => metadata.name));
    for (const name of this.#items.keys()) if (!present.has(name)) this.#set(name, undefined);
    for (const item of items) this.#set(item.metadata.name, item);
    this.#reach(resourceVersion);
  }

  async #watch(): Promise<void> {
    const { api, stop } = this.#watching;
    const seconds = randomInt(WATCH_SECONDS.least, WATCH_SECONDS.most);
    const response = await api.transport.open({
      path: pathOf(this.resource),
      query: {
        watch: "true",
        allowWatchBookmarks: "true",
        fieldSelector: this.#fieldSelector,
        resourceVersion: this.#version,
        timeoutSeconds: String(seconds),
      },
      timeoutMs: (seconds + WATCH_SECONDS.grace) * 1000,
      signal: stop,
    });
    try {
      for await (const line of createInterface({ input: response })) this.#apply(JSON.parse(line));
    } finally {
      response.destroy();
    }
    await this.#confirm();
  }

  /** An API server serves watches from memory without etcd, and from a version that etcd has lost. */
  async #confirm(): Promise<void> {
    const { api, stop } = this.#watching;
    const query = { limit: "1", fieldSelector: this.#fieldSelector };
    const page = await api.transport.json({ path: pathOf(this.resource), query, signal: stop });
    const { metadata } = parseAs({ ...this.resource, schema: versioned }, page);
    if (isLater(this.#version ?? "", metadata.resourceVersion)) this.#version = undefined;
    else this.#heardAt = performance.now();
  }

  #apply(json: unknown): void {
    const { type, object } = parseAs({ ...this.resource, schema: eventSchema }, json);
    if (type === "ERROR") throw new ApiFailure(object.code, object.message);
    if (type === "BOOKMARK") {
      this.#version = object.metadata.resourceVersion;
      return;
    }
    const item = parseAs(this.resource, object);
    if (type === "DELETED") this.#set(item.metadata.name, undefined);
    else this.#put(item);
    this.#reach(item.metadata.resourceVersion);
  }

  #reach(version: string): void {
    this.#version = version;
    this.#heardAt = performance.now();
  }

  #put(item: Item): void {
    const { name, resourceVersion } = item.metadata;
    if (isLater(resourceVersion, this.get(name)?.metadata.resourceVersion)) this.#set(name, item);
  }

  #set(name: string, item: Item | undefined): void {
    const before = this.#items.get(name);
    if (item) this.#items.set(name, item);
    else this.#items.delete(name);
    for (const listener of this.#listeners) listener(before, item);
  }
}

/** Resource versions of one kind are decimal numbers that only grow. */
function isLater(version: string, other = ""): boolean {
  return version.length === other.length ? version > other : version.length > other.length;
}
