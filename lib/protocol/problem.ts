import { create } from "@bufbuild/protobuf";
import { type Check, checksOf, Refusal } from "../attestation/check.ts";
import { type Failure, isCode } from "../base/failure.ts";
import { printable } from "../base/text.ts";
import { type Problem, ProblemSchema } from "./generated/constellation/v1/problem_pb.ts";

// These keep a problem within the 64 KiB that HTTP/2 peers allow for trailers.
const MAX_CHECKS = 32;
const MAX_DETAIL = 500;

/** A failure that the other side reported. Its text is that side's word. */
export class PeerFailure extends Refusal {}

export function toProblem(failure: Failure): Problem {
  if (failure.code === "INTERNAL") {
    const next = "Read the other side's log.";
    return create(ProblemSchema, { code: failure.code, message: "internal error", next });
  }
  const checks = checksOf(failure)
    .slice(0, MAX_CHECKS)
    .map((check) => boundedCheck(check));
  const { code, message, next } = failure;
  return create(ProblemSchema, { code, message: printable(message), next, checks });
}

export function fromProblem(problem: Problem): PeerFailure {
  // A later release may refuse for a reason that this one has no code for.
  const code = isCode(problem.code) ? problem.code : "NOT_PERMITTED";
  const checks = problem.checks
    .slice(0, MAX_CHECKS)
    .map((check) => ({ ...boundedCheck(check), ok: false }));
  return new PeerFailure(code, printable(problem.message), printable(problem.next), checks);
}

function boundedCheck({ name, detail, expected, actual }: Omit<Check, "ok">) {
  return {
    name: printable(name, 64),
    detail: printable(detail, MAX_DETAIL),
    expected: expected && printable(expected, 128),
    actual: actual && printable(actual, 128),
  };
}

export function protocolViolation(what: string): Refusal {
  const next = "Check that the endpoint is the right one, and that both sides run constellation.";
  return new Refusal("PROTOCOL_VIOLATION", what, next, []);
}
