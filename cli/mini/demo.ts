import { randomUUID } from "node:crypto";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { Failure } from "../../lib/base/failure.ts";
import { shortIdentity } from "../../lib/base/names.ts";
import { runTool } from "../../lib/base/tool.ts";
import type { MiniCluster } from "./cluster.ts";
import { commandPath } from "./dist.ts";
import { DISK_FILE, type MiniNode } from "./layout.ts";
import { readNote, writeNote } from "./notes.ts";
import { startCluster } from "./start.ts";

export interface Narrator {
  chapter(title: string): void;
  /** Something that is under way. */
  progress(line: string): void;
  /** Something that was checked and holds. */
  shown(line: string): void;
}

interface Stage {
  mini: MiniCluster;
  worker: MiniNode;
  say: Narrator;
  noteOf(node: MiniNode): string;
}

const STORY: [string, (stage: Stage) => Promise<void>][] = [
  ["Nodes attest, join and write data", joinAndWrite],
  ["A worker reboots and returns by itself", rebootWorker],
  ["A worker boots a changed kernel command line", tamperWithWorker],
  ["Everything loses power", cutAllPower],
  ["`constellation recover` brings it all back", recoverCluster],
];

export async function tellStory(mini: MiniCluster, say: Narrator): Promise<void> {
  const run = randomUUID();
  const noteOf = ({ name }: MiniNode) => `The only copy of the data of ${name}: ${run}`;
  const stage = { mini, worker: mini.node("worker-0"), say, noteOf };
  for (const [index, [title, play]] of STORY.entries()) {
    say.chapter(`${index + 1}. ${title}`);
    await play(stage);
  }
}

async function joinAndWrite({ mini, say, noteOf }: Stage): Promise<void> {
  await startCluster(mini, say.progress);
  for (const node of mini.nodes) {
    await writeNote(mini, node, noteOf(node));
    const { identity, disk } = await mini.report(node);
    const who = `${node.name} (${shortIdentity(identity ?? "")})`;
    if (!mini.layout.vm) {
      say.shown(`${who}: its key opens its LUKS2 header; nothing was mapped`);
      continue;
    }
    const image = await readFile(join(mini.folderOf(node), DISK_FILE));
    check(disk.mapped && !image.includes(noteOf(node)), `the disk of ${node.name} is encrypted`);
    say.shown(`${who}: disk mapped; its data is not in the raw image`);
  }
}

async function rebootWorker(stage: Stage): Promise<void> {
  const { mini, worker, say } = stage;
  say.progress(`Rebooting ${worker.name}`);
  await mini.reboot([worker]);
  await checkData(stage, worker);
}

async function tamperWithWorker({ mini, worker, say }: Stage): Promise<void> {
  say.progress(`Rebooting ${worker.name} with module.sig_enforce=0`);
  await mini.reboot([worker], ["module.sig_enforce=0"]);
  const { phase, problem, disk } = await mini.report(worker);
  const isRefused = phase === "Refused" && problem?.code === "MEASUREMENT_MISMATCH";
  check(isRefused && !disk.mapped, `${worker.name} is refused for its measurements`);
  const reason = problem?.message.replace(/\b([0-9a-f]{12})[0-9a-f]{52}\b/g, "$1...");
  say.shown(`${worker.name} is refused: ${reason}`);
}

async function cutAllPower({ mini, say }: Stage): Promise<void> {
  say.progress("Cutting the power of every node, and booting them again");
  await mini.reboot(mini.nodes);
  const reports = await mini.reports();
  check(
    reports.every(({ phase }) => phase === "WaitingForKey") && !(await mini.hasJoinService()),
    "every node waits for its key",
  );
  say.shown("every node waits for its key, and no JoinService is left to ask");
}

async function recoverCluster(stage: Stage): Promise<void> {
  const { mini, say } = stage;
  const command = [commandPath(), "recover", "-C", mini.workspace.folder];
  const options = { signal: mini.options.signal, allow: [1] };
  const { status, stdout, stderr } = await runTool(process.execPath, command, options);
  for (const line of `${stderr}\n${stdout}`.split("\n").filter(Boolean)) say.progress(`| ${line}`);
  check(status === 0, "`constellation recover` succeeds");
  await mini.waitUntilReady();
  for (const node of mini.nodes) await checkData(stage, node);
}

async function checkData({ mini, say, noteOf }: Stage, node: MiniNode): Promise<void> {
  check((await mini.report(node)).phase === "Ready", `${node.name} is ready`);
  check((await readNote(mini, node)) === noteOf(node), `the data of ${node.name} is intact`);
  const where = mini.layout.vm ? "" : " (in a plain folder)";
  say.shown(`${node.name} is back, and its data is intact${where}`);
}

function check(holds: boolean, expectation: string): void {
  if (holds) return;
  const next = "Repeat the steps with `constellation mini up`, and read nodes/*/console.log.";
  throw new Failure("MINI_FAILED", `the demo expected that ${expectation}`, next);
}
