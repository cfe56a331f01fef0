import { Counter, Gauge, type Registry } from "prom-client";
import { hasFinishedDisk } from "../lib/admission/ticket.ts";
import { isNetworkFailure } from "../lib/atls/client.ts";
import { checksOf } from "../lib/attestation/check.ts";
import { Failure } from "../lib/base/failure.ts";
import type { Logger } from "../lib/daemon/log.ts";
import { type Endpoint, formatEndpoint } from "../lib/net/endpoint.ts";
import { AGENT_PHASES, type AgentStatus } from "../lib/protocol/agent-status.ts";
import { PeerFailure } from "../lib/protocol/problem.ts";
import type { Node } from "./node.ts";

/** A console scrolls, so a waiting node repeats itself. */
const REMINDER_INTERVAL_MS = 60_000;

export interface ReporterOptions {
  node: Node;
  log: Logger;
  registry: Registry;
  hasJoinServices: boolean;
}

/** Says, in the log, the status and the metrics, where the node stands and why. */
export class Reporter {
  /** The endpoint at which the owner reaches this node, once it listens. */
  recoveryEndpoint: (() => Endpoint) | undefined;
  readonly #options: ReporterOptions;
  readonly #lastFailures = new Map<string, Failure>();
  readonly #failureCount: Counter<"code">;
  #announced = { text: "", at: 0 };

  constructor(options: ReporterOptions) {
    this.#options = options;
    this.#failureCount = new Counter({
      name: "constellation_agent_join_failures_total",
      help: "Requests to a JoinService that did not open the disks, by code.",
      labelNames: ["code"],
      registers: [options.registry],
    });
    measureStatus(options.registry, () => this.status());
  }

  joinFailed(endpoint: string, failure: Failure): void {
    const isNews = this.#lastFailures.get(endpoint)?.message !== failure.message;
    this.#lastFailures.set(endpoint, failure);
    this.#failureCount.inc({ code: failure.code });
    const fields = { endpoint, problem: failure, checks: checksOf(failure) };
    this.#options.log[isNews ? "warn" : "debug"](fields, "Failed to get a key from a JoinService");
    this.announce();
  }

  status(): AgentStatus {
    const { node } = this.#options;
    const problem = node.ready.aborted ? undefined : this.#problem();
    return {
      name: node.request.name,
      phase: this.#phase(problem),
      identity: node.source?.identity,
      problem,
      disks: node.disks.map((disk) => disk.status()),
    };
  }

  /** Tells whoever reads the console what the node waits for, and what to run. */
  announce(): void {
    const { node, log } = this.#options;
    const { phase, identity, problem, disks } = this.status();
    if (!problem || (phase !== "WaitingForKey" && phase !== "Refused")) return;
    const now = performance.now();
    const text = `${problem.code} ${problem.message}`;
    if (text === this.#announced.text && now - this.#announced.at < REMINDER_INTERVAL_MS) return;
    this.#announced = { text, at: now };

    const verb = hasFinishedDisk(node.request) ? "recover" : "init";
    const endpoint = node.obstacle ? undefined : this.recoveryEndpoint?.();
    const command = endpoint && `constellation ${verb} -e ${formatEndpoint(endpoint)}`;
    const diskUuids = disks.flatMap((disk) => disk.uuid ?? []);
    const { code, message: why, next } = problem;
    log.warn({ diskUuids, identity, code, why, next, command }, "Waiting for decryption key");
  }

  #phase(problem: Failure | undefined): AgentStatus["phase"] {
    const { node } = this.#options;
    if (node.ready.aborted) return "Ready";
    if (node.isUnlocking) return "Unlocking";
    if (this.recoveryEndpoint === undefined) return "Starting";
    return problem && isRefusal(problem) ? "Refused" : "WaitingForKey";
  }

  /** An answer from one JoinService says more than the silence of the others. */
  #problem(): Failure | undefined {
    const { node, hasJoinServices } = this.#options;
    const failures = [...this.#lastFailures.values()];
    return (
      node.obstacle ??
      node.misplacedDisk ??
      failures.find((failure) => !isNetworkFailure(failure)) ??
      failures[0] ??
      (hasJoinServices ? undefined : noJoinService())
    );
  }
}

function isRefusal(failure: Failure): boolean {
  const undecided = [
    "APPROVAL_PENDING",
    "STORE_FULL",
    "STORE_STALE",
    "FILE_UNWRITABLE",
    "KUBERNETES_UNAVAILABLE",
    "INTERNAL",
  ];
  return failure instanceof PeerFailure && !undecided.includes(failure.code);
}

function noJoinService(): Failure {
  const next = "List one under joinServices, or send the key from the owner's machine.";
  return new Failure("UNREACHABLE", "no JoinService is configured", next);
}

function measureStatus(registry: Registry, status: () => AgentStatus): void {
  new Gauge({
    name: "constellation_agent_phase",
    help: "1 for the phase that the agent is in.",
    labelNames: ["phase"],
    registers: [registry],
    collect() {
      const current = status().phase;
      for (const phase of AGENT_PHASES) this.set({ phase }, Number(phase === current));
    },
  });
  new Gauge({
    name: "constellation_agent_disk_mounted",
    help: "1 for each disk that is mapped and mounted.",
    labelNames: ["disk"],
    registers: [registry],
    collect() {
      for (const { name, mounted } of status().disks) this.set({ disk: name }, Number(mounted));
    },
  });
}
