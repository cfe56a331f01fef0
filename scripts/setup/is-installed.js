// Exits 0 if node_modules holds what the lock file names. Plain JavaScript: it runs before Node 24
// is there.
import { readFileSync } from "node:fs";

const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));

function installedVersion(folder) {
  try {
    return readJson(`${folder}/package.json`).version;
  } catch {
    return undefined;
  }
}

/** Most optional packages are builds for other systems. Ours, this system's Node, is needed. */
function mayBeAbsent(folder, { optional, os, cpu }) {
  const isOurNode = /^node_modules\/node-/.test(folder) && os === process.platform;
  return optional && !(isOurNode && cpu === process.arch);
}

function isInstalled([folder, locked]) {
  const version = installedVersion(folder);
  return version === undefined ? mayBeAbsent(folder, locked) : version === locked.version;
}

const packages = Object.entries(readJson("package-lock.json").packages);
process.exitCode = packages.filter(([folder]) => folder !== "").every(isInstalled) ? 0 : 1;
