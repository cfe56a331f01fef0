import { hexNumber } from "../base/bytes.ts";
import { Failure } from "../base/failure.ts";
import type { Authorization, Command } from "./command.ts";

/** TPM_RC_YIELDED, TPM_RC_TESTING and TPM_RC_RETRY: the command did not run, so send it again. */
const RESEND_CODES = [0x908, 0x90a, 0x922];

const UNAVAILABLE_CODES: ReadonlyMap<number, string> = new Map([
  [0x100, "it has not been started up"],
  [0x101, "it is in failure mode"],
  [0x120, "it is disabled"],
  [0x902, "it has no room for another object"],
  [0x903, "it has no room for another session"],
  [0x904, "it is out of memory"],
  [0x905, "it has no session handle left"],
  [0x923, "its storage is not available"],
  ...RESEND_CODES.map((code) => [code, "it stays busy"] as const),
]);

/** TPM_RC_AUTH_FAIL, TPM_RC_BAD_AUTH, and TPM_RC_SIZE for a password that is too long. */
const WRONG_PASSWORD_CODES = [0x08e, 0x0a2, 0x095];

// A format-one code also says which handle, parameter or session is at fault.
const ERROR_BITS = 0x0ff;
const SESSION_BIT = 0x800;

export function asksForResend(code: number): boolean {
  return RESEND_CODES.includes(code);
}

/** The TPM is in working order, and said no. */
export class TpmRejection extends Failure {
  constructor(command: Command, code: number) {
    const message = `TPM2_${command.name} failed with code ${hexNumber(code)}`;
    super("TPM_COMMAND_FAILED", message, `Run tpm2_rc_decode ${hexNumber(code)} for its meaning.`);
  }
}

/** For `catch`, where a rejection is an answer and anything else is still an error. */
export function ignoreRejection(error: unknown): undefined {
  if (error instanceof TpmRejection) return undefined;
  throw error;
}

export function failureOf(command: Command, code: number): Failure {
  const reason = UNAVAILABLE_CODES.get(code);
  if (reason) {
    const message = `the TPM cannot run TPM2_${command.name}: ${reason} (${hexNumber(code)})`;
    return new Failure("TPM_UNAVAILABLE", message, "Try again; if it lasts, restart the machine.");
  }
  const { hierarchy, password } = refusedAuthorization(command, code) ?? {};
  if (!hierarchy) return new TpmRejection(command, code);
  const message = password?.length
    ? `the TPM refused the password of its ${hierarchy} hierarchy`
    : `the TPM's ${hierarchy} hierarchy has a password, and none was given`;
  const next = `Set tpm.${hierarchy}AuthFile to a file that holds the ${hierarchy} password.`;
  return new Failure("TPM_AUTHORIZATION", message, next);
}

function refusedAuthorization(command: Command, code: number): Authorization | undefined {
  if (!(code & SESSION_BIT) || !WRONG_PASSWORD_CODES.includes(code & ERROR_BITS)) return undefined;
  const sessionNumber = (code >> 8) & 7;
  return command.authorizations?.[sessionNumber - 1];
}
