import * as z from "zod";
import { Failure } from "../../lib/base/failure.ts";
import * as names from "../../lib/base/names.ts";
import { parse, parseFlag } from "../../lib/base/parse.ts";
import { integer } from "../../lib/files/fields.ts";
import { readText } from "../../lib/files/read.ts";
import { type Endpoint, endpointField, formatEndpoint, PORTS } from "../../lib/net/endpoint.ts";
import type { ExitStatus, Invocation } from "../invocation.ts";
import type { Output } from "../output.ts";
import { expectationsOf, NO_KNOWLEDGE } from "../recovery/expectations.ts";
import { quorumOf, summarise } from "../recovery/summary.ts";
import { discover, type Sweep, visitAll } from "../recovery/sweep.ts";
import { isSuccess, type Visit } from "../recovery/visit.ts";
import { Workspace } from "../workspace/workspace.ts";

interface Flags {
  endpoint?: string[];
  endpointsFile?: string;
  masterSecret?: string;
  diskUuid?: string[];
  accept?: string[];
  dryRun?: boolean;
  wait?: boolean;
  timeout: string;
  expect?: string;
  concurrency: string;
  rebindFrom?: string;
}

const recoveryEndpoint = endpointField(PORTS.recovery);
const count = (most: number) => integer.pipe(z.int().min(1).max(most));

export async function recover(
  { workspaceFolder, output }: Invocation,
  flags: Flags,
): Promise<ExitStatus> {
  const workspace = new Workspace(workspaceFolder);
  const { onlyDisks, rebind, expected, concurrency, waitMs } = parseSettings(flags);
  const endpoints = await endpointsFrom(flags, workspace);
  const cluster = await workspace.cluster(flags.masterSecret);
  const snapshot = await workspace.snapshot(cluster);
  const known = snapshot ?? NO_KNOWLEDGE;
  output.progress(
    snapshot
      ? `Judging nodes by the snapshot of ${snapshot.takenAt}.`
      : "The workspace has no snapshot of the cluster, so each node needs --accept.",
  );

  const expectations = {
    ...(await expectationsOf(workspace, cluster, known, flags.accept)),
    rebind,
  };
  const plan = { cluster, expectations, onlyDisks, dryRun: flags.dryRun ?? false };
  const sweep = { plan, concurrency, waitUntil: performance.now() + waitMs, ...narrator(output) };
  const [only, ...more] = endpoints;
  const visits =
    only && more.length === 0
      ? withoutBystanders(await discover(only, expected, sweep))
      : await visitAll(endpoints, sweep);

  const quorum = quorumOf(known.nodes, visits);
  const lines = summarise(visits, quorum);
  if (visits.length < expected) lines.push(`Only ${visits.length} of ${expected} nodes answered.`);
  const ok = visits.length >= expected && visits.every(isSuccess);
  output.result({ ok, nodes: visits, quorum }, lines);
  return ok ? 0 : 1;
}

function parseSettings(flags: Flags) {
  const onlyDisks = parseFlag(z.array(names.uuid), flags.diskUuid ?? [], "--disk-uuid");
  const from = parseFlag(names.identity.optional(), flags.rebindFrom, "--rebind-from");
  if (from && onlyDisks.length === 0) {
    throw new Failure("USAGE", "--rebind-from needs the disks to move", "Add --disk-uuid.");
  }
  const timeoutSeconds = parseFlag(count(86_400), flags.timeout, "--timeout");
  return {
    onlyDisks,
    rebind: from ? { from, disks: onlyDisks } : undefined,
    expected: parseFlag(count(1000), flags.expect ?? 1, "--expect"),
    concurrency: parseFlag(count(1000), flags.concurrency, "--concurrency"),
    waitMs: flags.wait ? timeoutSeconds * 1000 : 0,
  };
}

async function endpointsFrom(flags: Flags, workspace: Workspace): Promise<Endpoint[]> {
  const given = (flags.endpoint ?? [])
    .flatMap((list) => list.split(","))
    .map((text) => parseFlag(recoveryEndpoint, text, `--endpoint ${text}`));
  const listed = flags.endpointsFile === undefined ? [] : await readEndpoints(flags.endpointsFile);
  const unique = new Map([...given, ...listed].map((it) => [formatEndpoint(it), it]));
  return unique.size > 0 ? [...unique.values()] : [await workspace.defaultEndpoint(PORTS.recovery)];
}

async function readEndpoints(path: string): Promise<Endpoint[]> {
  const next = "Write one HOST or HOST:PORT on each line. A # begins a comment.";
  const lines = (await readText(path, next)).split("\n");
  const endpoints = lines.flatMap((line, index) => {
    const text = line.replace(/#.*/, "").trim();
    const origin = { what: `${path}, line ${index + 1}`, code: "FILE_INVALID", next } as const;
    return text ? [parse(recoveryEndpoint, text, origin)] : [];
  });
  if (endpoints.length === 0) throw new Failure("FILE_INVALID", `${path} lists no endpoint`, next);
  return endpoints;
}

/** Behind a load balancer, the nodes with other disks are not what --disk-uuid asked about. */
function withoutBystanders(visits: Visit[]): Visit[] {
  const wanted = visits.filter(({ result }) => result !== "skipped");
  return wanted.length > 0 ? wanted : visits;
}

function narrator(output: Output): Pick<Sweep, "onResult" | "onWaiting"> {
  const said = new Set<string>();
  return {
    onResult({ result }) {
      if (result === "recovered") output.early("Pushed recovery key.");
    },
    onWaiting(visits) {
      const lines = visits.map(
        ({ endpoint, problem }) => `Waiting for ${endpoint}: ${problem?.message}`,
      );
      output.progress(...lines.filter((line) => !said.has(line)));
      for (const line of lines) said.add(line);
    },
  };
}
