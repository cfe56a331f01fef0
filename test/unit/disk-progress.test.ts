import { expect, onTestFinished, test, vi } from "vitest";
import { ProgressMeter } from "../../node-agent/disk/progress.ts";

function startMeter(done, total) {
  vi.useFakeTimers({ toFake: ["performance"] });
  onTestFinished(() => void vi.useRealTimers());
  const lines = [];
  const meter = new ProgressMeter({ info: (_, message) => lines.push(message) });
  const first = meter.update(done, total);
  function after(seconds, bytes) {
    vi.advanceTimersByTime(seconds * 1000);
    return meter.update(bytes, total);
  }
  return { first, after, lines };
}

test("there is no estimate until something has been written", () => {
  const { first, lines } = startMeter(0, 1000);
  expect([first, lines]).toEqual([undefined, []]);
});

test("the estimate does not count work that was done before a restart", () => {
  expect(startMeter(500, 1000).after(10, 600)).toEqual({ percent: 60, secondsLeft: 40 });
});

test.each([
  [1, "99 s"],
  [6, "10 min"],
  [360, "9.9 h"],
])("one percent in %i s leaves about %s", (seconds, left) => {
  const { after, lines } = startMeter(0, 1000);
  after(seconds, 10);
  expect(lines).toEqual([`Initialising integrity tags: 1%, about ${left} left`]);
});

test("progress is logged every five seconds and at the end", () => {
  const { after, lines } = startMeter(0, 10);
  for (let done = 1; done <= 10; done++) after(1, done);
  expect(lines.map((line) => /\d+%/.exec(line)[0])).toEqual(["10%", "60%", "100%"]);
});
