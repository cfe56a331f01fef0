import * as z from "zod";
import type { DiskReport } from "../../lib/admission/node-record.ts";
import { checksOf } from "../../lib/attestation/check.ts";
import { asFailure, Failure } from "../../lib/base/failure.ts";
import * as names from "../../lib/base/names.ts";
import { parse } from "../../lib/base/parse.ts";
import { Alarm, backoff } from "../../lib/base/wait.ts";
import type { Logger } from "../../lib/daemon/log.ts";
import { readText } from "../../lib/files/read.ts";
import { JoinService } from "../../lib/protocol/generated/constellation/v1/join_pb.ts";
import { connectAsNode } from "../join-client.ts";
import type { OpenSource } from "../root-of-trust.ts";
import type { ClusterView } from "./cluster-view.ts";
import type { Settings } from "./settings.ts";

const MAX_RETRY_MS = 15_000;

const admissionSchema = z.object({ name: names.dnsName, role: names.role });
export type Admission = z.infer<typeof admissionSchema>;

export interface AttesterParts {
  nodeName: string;
  settings: Pick<Settings, "tokenFile" | "intervalSeconds">;
  view: Pick<ClusterView, "joinTarget">;
  openSource: OpenSource;
  log: Logger;
  stop: AbortSignal;
}

/** Attests the node on an interval, and carries the reports of its disks. */
export class Attester {
  identity: string | undefined;
  /** The name and role that the node has, or why its last attestation failed. */
  outcome: Admission | Failure = new Failure(
    "UNREACHABLE",
    "the node is not attested yet",
    "Wait.",
  );
  readonly #parts: AttesterParts;
  readonly #alarm = new Alarm();

  constructor(parts: AttesterParts) {
    this.#parts = parts;
  }

  attestSoon(): void {
    this.#alarm.ring();
  }

  async run(reports: () => DiskReport[], onAdmitted: () => void): Promise<void> {
    const { settings, stop } = this.#parts;
    const intervalMs = settings.intervalSeconds * 1000;
    for (let failures = 0; !stop.aborted; ) {
      const before = this.outcome;
      this.outcome = await this.#attest(reports).catch(asFailure);
      if (stop.aborted) return;
      this.#logChange(before);
      const hasFailed = this.outcome instanceof Failure;
      if (!hasFailed && before instanceof Failure) onAdmitted();
      failures = hasFailed ? failures + 1 : 0;
      const retryMs = backoff(failures, Math.min(intervalMs, MAX_RETRY_MS));
      await this.#alarm.sleep(hasFailed ? retryMs : intervalMs * (0.9 + Math.random() / 10), stop);
    }
  }

  async #attest(reports: () => DiskReport[]): Promise<Admission> {
    const { nodeName: name, settings, view, openSource, stop } = this.#parts;
    const source = await openSource(undefined);
    this.identity = source.identity;
    const { endpoint, clusterPublicKey } = view.joinTarget();
    // The kubelet renews the token in place.
    const podToken = (await readText(settings.tokenFile, "Run the agent from the chart.")).trim();
    using connection = await connectAsNode(endpoint, clusterPublicKey, source, stop);
    const answer = await connection.call(JoinService.method.attest, {
      name,
      podToken,
      disks: reports(),
    });
    const next = "Use releases of the agent and the JoinService that work together.";
    return parse(admissionSchema, answer, { what: "the answer", code: "PROTOCOL_VIOLATION", next });
  }

  #logChange(before: Admission | Failure): void {
    const { outcome, identity } = this;
    const { log } = this.#parts;
    if (!(outcome instanceof Failure)) {
      if (before instanceof Failure) log.info({ identity, node: outcome.name }, "Attested");
    } else if (!(before instanceof Failure) || before.message !== outcome.message) {
      log.warn({ identity, problem: outcome, checks: checksOf(outcome) }, "Not attested");
    }
  }
}
