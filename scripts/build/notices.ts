import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";

const PACKAGE_FOLDER = /^.*node_modules\/(?:@[^/]+\/)?[^/]+/;
const LICENCE_FILE = /^(licen[cs]e|copying|notice)/i;

interface Manifest {
  name: string;
  version: string;
  license?: string;
}

/** The licences of the packages that the bundled files came from. */
export async function thirdPartyNotices(inputs: string[]): Promise<string> {
  const folders = new Set(inputs.flatMap((input) => PACKAGE_FOLDER.exec(input) ?? []));
  const notices = await Promise.all([...folders].sort().map(noticeOf));
  const heading = "This folder holds code from the packages below, each under its own licence.\n";
  return [heading, ...notices].join(`\n${"=".repeat(80)}\n\n`);
}

async function noticeOf(folder: string): Promise<string> {
  const read = (name: string) => readFile(join(folder, name), "utf8");
  const { name, version, license }: Manifest = JSON.parse(await read("package.json"));
  const entries = await readdir(folder, { withFileTypes: true });
  const files = entries.filter((entry) => entry.isFile() && LICENCE_FILE.test(entry.name));
  const texts = await Promise.all(files.map((file) => read(file.name)));
  return [`${name} ${version} (${license ?? "see below"})\n`, ...texts].join("\n");
}
