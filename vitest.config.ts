import { defineConfig } from "vitest/config";

function project(name: string, timeoutSeconds: number, fileParallelism = true) {
  const timeout = timeoutSeconds * 1000;
  const include = [`test/${name}/**/*.test.ts`];
  return { test: { name, include, testTimeout: timeout, hookTimeout: timeout, fileParallelism } };
}

export default defineConfig({
  test: {
    maxWorkers: 2,
    // Emulated machines need every core, so system tests run one file at a time.
    projects: [project("unit", 30), project("integration", 120), project("system", 900, false)],
  },
});
