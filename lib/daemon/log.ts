import { type Logger, pino } from "pino";

export type { Logger };

/** JSON lines on stderr, written at once so that the last line before a crash is there. */
export function createLogger(name: string, debug: boolean): Logger {
  const options = {
    base: { name },
    level: debug ? "debug" : "info",
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (level: string) => ({ level }) },
  };
  return pino(options, pino.destination({ fd: 2, sync: true }));
}
