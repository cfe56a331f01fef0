import { afterAll } from "vitest";

/** Call in a suite's body. Gives a `defer` whose tasks run after the suite, newest first. */
export function suiteCleanups() {
  const tasks = [];
  afterAll(async () => {
    for (const task of tasks.reverse()) await task();
  });
  return (task) => {
    tasks.push(task);
  };
}
