import { setTimeout as sleep } from "node:timers/promises";
import { Failure } from "./failure.ts";

export interface WaitOptions {
  timeoutMs: number;
  intervalMs?: number;
  signal?: AbortSignal;
}

/** Polls until `probe` gives a value. `what` completes the sentence "waiting for ...". */
export async function waitFor<Value>(
  what: string,
  probe: () => Promise<Value | undefined | false> | Value | undefined | false,
  { timeoutMs, intervalMs = 50, signal }: WaitOptions,
): Promise<Value> {
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    signal?.throwIfAborted();
    const value = await probe();
    if (value !== undefined && value !== false) return value;
    if (performance.now() > deadline) {
      const message = `gave up waiting for ${what} after ${timeoutMs / 1000} s`;
      throw new Failure("TIMEOUT", message, "Read the logs for the cause, then try again.");
    }
    await pause(intervalMs, signal);
  }
}

/** Sleeps, but returns early and without an error when the signal fires. */
export async function pause(milliseconds: number, signal?: AbortSignal): Promise<void> {
  await sleep(milliseconds, undefined, { signal }).catch(() => {});
}

const FIRST_RETRY_MS = 500;

/** Doubles up to a limit. The jitter spreads out a fleet that lost power at one moment. */
export function backoff(failures: number, limitMs: number): number {
  const ceiling = Math.min(limitMs, FIRST_RETRY_MS * 2 ** failures);
  return ceiling * (0.5 + Math.random() / 2);
}

/** Lets a loop sleep until there is news. News that comes while it is awake is not lost. */
export class Alarm {
  #rung = new AbortController();

  ring(): void {
    this.#rung.abort();
  }

  async sleep(milliseconds: number, stop: AbortSignal): Promise<void> {
    await pause(milliseconds, AbortSignal.any([stop, this.#rung.signal]));
    this.#rung = new AbortController();
  }
}
