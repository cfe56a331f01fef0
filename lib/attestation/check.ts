import { type Code, Failure } from "../base/failure.ts";

/** One named comparison. A verdict and its explanation both come from a list of these. */
export interface Check {
  name: string;
  ok: boolean;
  /** A sentence that names both sides. */
  detail: string;
  expected?: string;
  actual?: string;
  /** A mismatch is reported, but does not refuse. */
  warnOnly?: boolean;
}

export function failedChecks(checks: readonly Check[]): Check[] {
  return checks.filter((check) => !check.ok && !check.warnOnly);
}

export function warnings(checks: readonly Check[]): Check[] {
  return checks.filter((check) => !check.ok && check.warnOnly);
}

/** No checks at all is no pass. */
export function passed(checks: readonly Check[]): boolean {
  return checks.some((check) => !check.warnOnly) && failedChecks(checks).length === 0;
}

export function describeChecks(checks: readonly Check[]): string {
  return checks.map((check) => `${check.name}: ${check.detail}`).join("; ");
}

/** A failure that lists the checks behind it. They travel to the refused peer. */
export class Refusal extends Failure {
  readonly checks: readonly Check[];

  constructor(code: Code, message: string, next: string, checks: readonly Check[]) {
    super(code, message, next);
    this.checks = checks;
  }
}

export function checksOf(failure: Failure): readonly Check[] {
  return failure instanceof Refusal ? failure.checks : [];
}
