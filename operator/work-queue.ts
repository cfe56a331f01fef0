import pLimit from "p-limit";
import { backoff } from "../lib/base/wait.ts";

const WORKERS = 4;
const MAX_BACKOFF_MS = 60_000;
/** setTimeout overflows after 24 days. A key that is looked at too early only asks again. */
const MAX_DELAY_MS = 3600_000;

export interface QueueOptions {
  /** Brings one object to where it should be. May give the time at which to look at it again. */
  reconcile(key: string): Promise<Date | undefined>;
  onOutcome(key: string, error?: unknown): void;
  stop: AbortSignal;
}

/** A key waits in it at most once, and is never worked on twice at once. A failure backs off. */
export class WorkQueue {
  readonly #options: QueueOptions;
  readonly #limit = pLimit(WORKERS);
  readonly #waiting = new Set<string>();
  readonly #running = new Set<string>();
  readonly #failures = new Map<string, number>();
  readonly #timers = new Map<string, { dueAt: number; timer: NodeJS.Timeout }>();

  constructor(options: QueueOptions) {
    this.#options = options;
  }

  get depth(): number {
    return this.#waiting.size;
  }

  add(key: string): void {
    if (this.#waiting.has(key)) return;
    this.#waiting.add(key);
    if (!this.#running.has(key)) this.#schedule(key);
  }

  /** Of two delays for one key, the shorter holds. */
  addAfter(key: string, delayMs: number): void {
    const delay = Math.min(Math.max(delayMs, 0), MAX_DELAY_MS);
    const dueAt = performance.now() + delay;
    const known = this.#timers.get(key);
    if (known && known.dueAt <= dueAt) return;
    clearTimeout(known?.timer);
    const fire = () => {
      this.#timers.delete(key);
      this.add(key);
    };
    this.#timers.set(key, { dueAt, timer: setTimeout(fire, delay).unref() });
  }

  #schedule(key: string): void {
    void this.#limit(() => this.#work(key));
  }

  async #work(key: string): Promise<void> {
    const { reconcile, onOutcome, stop } = this.#options;
    if (stop.aborted) return;
    this.#waiting.delete(key);
    this.#running.add(key);
    try {
      const again = await reconcile(key);
      this.#failures.delete(key);
      if (again) this.addAfter(key, again.getTime() - Date.now());
      onOutcome(key);
    } catch (error) {
      const failures = this.#failures.get(key) ?? 0;
      this.#failures.set(key, failures + 1);
      this.addAfter(key, backoff(failures, MAX_BACKOFF_MS));
      onOutcome(key, error);
    }
    this.#running.delete(key);
    if (this.#waiting.has(key)) this.#schedule(key);
  }
}
