import type { Logger } from "../../lib/daemon/log.ts";

const REPORT_INTERVAL_MS = 5000;

export interface Progress {
  percent: number;
  secondsLeft: number;
}

/** Estimates from the pace since it began, so work done before a restart is not counted. */
export class ProgressMeter {
  readonly #log: Logger;
  #start: { at: number; bytes: number } | undefined;
  #reportedAt = Number.NEGATIVE_INFINITY;

  constructor(log: Logger) {
    this.#log = log;
  }

  update(done: number, total: number): Progress | undefined {
    const now = performance.now();
    this.#start ??= { at: now, bytes: done };
    if (done === this.#start.bytes) return undefined;
    const bytesPerMs = (done - this.#start.bytes) / (now - this.#start.at);
    const percent = Math.floor((100 * done) / total);
    const secondsLeft = Math.ceil((total - done) / bytesPerMs / 1000);
    if (done === total || now - this.#reportedAt >= REPORT_INTERVAL_MS) {
      this.#reportedAt = now;
      const message = `Initialising integrity tags: ${percent}%, about ${duration(secondsLeft)} left`;
      this.#log.info({ percent, secondsLeft }, message);
    }
    return { percent, secondsLeft };
  }
}

function duration(seconds: number): string {
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}
