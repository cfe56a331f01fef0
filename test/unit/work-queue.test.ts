import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { WorkQueue } from "../../operator/work-queue.ts";

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

function queueOf(work, stop = new AbortController().signal) {
  const reconcile = vi.fn(work);
  return { reconcile, queue: new WorkQueue({ reconcile, onOutcome: () => {}, stop }) };
}

const takes = (milliseconds) => () => new Promise((done) => setTimeout(done, milliseconds));

describe("a work queue", () => {
  test("works on a key once for many changes, and once more for those that come meanwhile", async () => {
    const { queue, reconcile } = queueOf(takes(100));
    for (const _ of [1, 2, 3]) queue.add("a");
    await vi.advanceTimersByTimeAsync(50);
    for (const _ of [1, 2, 3]) queue.add("a");
    await vi.advanceTimersByTimeAsync(40);
    expect(reconcile).toHaveBeenCalledTimes(1);
    await vi.advanceTimersByTimeAsync(1000);
    expect(reconcile).toHaveBeenCalledTimes(2);
  });

  test("backs off from a failing key, never gives it up, and holds no other back", async () => {
    const { queue, reconcile } = queueOf(async (key) => {
      if (key === "bad") throw new Error("no");
    });
    queue.add("bad");
    queue.add("good");
    await vi.advanceTimersByTimeAsync(600_000);
    const triesOf = (key) => reconcile.mock.calls.filter(([it]) => it === key).length;
    expect(triesOf("good")).toBe(1);
    expect(triesOf("bad")).toBeGreaterThanOrEqual(10);
    expect(triesOf("bad")).toBeLessThanOrEqual(30);
  });

  test("looks again at the time asked for, even one that is years away", async () => {
    const { queue, reconcile } = queueOf(async () => new Date(Date.now() + 1e11));
    queue.add("a");
    await vi.advanceTimersByTimeAsync(1000);
    queue.addAfter("a", 500);
    queue.addAfter("a", 900);
    await vi.advanceTimersByTimeAsync(60_000);
    expect(reconcile).toHaveBeenCalledTimes(2);
  });

  test("does nothing more once its leader's term has ended", async () => {
    const term = new AbortController();
    const { queue, reconcile } = queueOf(takes(100), term.signal);
    for (let key = 0; key < 20; key++) queue.add(`${key}`);
    await vi.advanceTimersByTimeAsync(50);
    term.abort();
    await vi.advanceTimersByTimeAsync(10_000);
    expect(reconcile).toHaveBeenCalledTimes(4);
  });
});
