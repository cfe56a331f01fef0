import { generateKeyPairSync } from "node:crypto";
import * as z from "zod";
import { seedFilesSchema, type Ticket } from "../../lib/admission/ticket.ts";
import { asFailure, Failure } from "../../lib/base/failure.ts";
import { parse } from "../../lib/base/parse.ts";
import { backoff, pause } from "../../lib/base/wait.ts";
import type { Logger } from "../../lib/daemon/log.ts";
import type { EvidenceSource } from "../../lib/evidence/source.ts";
import { signKubeletRequest } from "../../lib/kubernetes/kubelet-request.ts";
import type { Endpoint } from "../../lib/net/endpoint.ts";
import { JoinService } from "../../lib/protocol/generated/constellation/v1/join_pb.ts";
import type { AgentConfig } from "../config.ts";
import { connectAsNode } from "../join-client.ts";
import { type Credentials, hasJoined, needsCredentials, writeCredentials } from "./files.ts";

const LOOK_INTERVAL_MS = 5000;

const answerSchema = z.object({
  apiServer: z.url(),
  caCertificate: z.string().min(1),
  kubeletCertificate: z.string().min(1),
  pki: seedFilesSchema,
});

export interface Enrolment {
  folder: string;
  config: Pick<AgentConfig, "clusterPublicKey" | "joinServices" | "maxRetrySeconds">;
  source: EvidenceSource;
  /** From this boot's ticket. After a restart of the agent, only what it was configured with. */
  admission: Pick<Ticket, "name" | "role" | "enrolmentKey">;
  log: Logger;
  stop: AbortSignal;
}

/** Gets credentials for Kubernetes whenever the node has none, which shows only once it is mounted. */
export async function keepEnrolled(enrolment: Enrolment): Promise<void> {
  const { folder, config, log, stop } = enrolment;
  let lastProblem = "";
  for (let failures = 0; !stop.aborted; ) {
    try {
      if (await needsCredentials(folder)) {
        const endpoint = config.joinServices[failures % config.joinServices.length];
        await writeCredentials(folder, await requestCredentials(enrolment, endpoint));
        log.info({ folder }, "Wrote the credentials for Kubernetes");
      }
      failures = 0;
      await pause(LOOK_INTERVAL_MS, stop);
    } catch (error) {
      const problem = asFailure(error);
      const level = problem.message === lastProblem || stop.aborted ? "debug" : "warn";
      log[level]({ problem }, "No credentials for Kubernetes yet");
      lastProblem = problem.message;
      await pause(backoff(failures++, config.maxRetrySeconds * 1000), stop);
    }
  }
}

async function requestCredentials(
  { folder, config, source, admission, stop }: Enrolment,
  endpoint: Endpoint | undefined,
): Promise<Credentials> {
  if (!endpoint) throw new Failure("UNREACHABLE", "no JoinService is configured", "List one.");
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const { name, role, enrolmentKey } = admission;
  const wantsPki = role === "control-plane" && !(await hasJoined(folder));
  using connection = await connectAsNode(endpoint, config.clusterPublicKey, source, stop);
  const answer = await connection.call(JoinService.method.enrol, {
    name,
    role,
    enrolmentKey,
    wantsPki,
    publicKey: publicKey.export({ type: "spki", format: "der" }),
    signature: signKubeletRequest(name, publicKey, privateKey),
  });
  const next = "Use releases of the agent and the JoinService that work together.";
  return {
    ...parse(answerSchema, answer, { what: "the credentials", code: "PROTOCOL_VIOLATION", next }),
    nodeName: name,
    privateKey: privateKey.export({ type: "sec1", format: "pem" }).toString(),
  };
}
