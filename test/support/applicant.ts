// Nodes with software keys, for tests of the JoinService that need no disk and no agent.
import { requestTicket } from "../../node-agent/join-client.ts";
import { request, trusting } from "./policies.ts";
import { softwareCa, softwareTpm } from "./software-tpm.ts";

const ca = softwareCa();

/** The `tpm` field of a policy that trusts every applicant. */
export const APPLICANTS = trusting(ca);

export function applicant(site, service, options = {}) {
  const tpm = softwareTpm({ ca, ...options });
  const { publicKey } = site.cluster.signingKey;
  const ask = (fields = {}) => requestTicket(service.endpoint, publicKey, tpm, request(fields));
  /** "granted", or the code of the refusal. */
  const verdict = (fields = {}) =>
    ask(fields).then(
      () => "granted",
      ({ code }) => code,
    );
  return { tpm, identity: tpm.identity, ask, verdict };
}
