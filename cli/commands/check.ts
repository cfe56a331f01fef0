import { connectAttested } from "../../lib/atls/client.ts";
import { anonymous, requireClusterKey } from "../../lib/atls/credentials.ts";
import { Failure } from "../../lib/base/failure.ts";
import { hexOf } from "../../lib/base/names.ts";
import { parseFlag } from "../../lib/base/parse.ts";
import { endpointField, formatEndpoint, PORTS } from "../../lib/net/endpoint.ts";
import { PeerFailure } from "../../lib/protocol/problem.ts";
import type { ExitStatus, Invocation } from "../invocation.ts";

/** Needs no secret. A JoinService proves the cluster key first, and then turns a stranger away. */
export async function check(
  { output }: Invocation,
  flags: { endpoint: string; clusterPublicKey: string },
): Promise<ExitStatus> {
  const endpoint = parseFlag(endpointField(PORTS.join), flags.endpoint, "--endpoint");
  const publicKey = parseFlag(hexOf(32), flags.clusterPublicKey, "--cluster-public-key");
  const requireKey = requireClusterKey(publicKey);
  let isProved = false;
  const verifier: typeof requireKey = async (...proof) => {
    await requireKey(...proof);
    isProved = true;
    return undefined;
  };
  const where = formatEndpoint(endpoint);
  try {
    using _ = await connectAttested(endpoint, { purpose: "join", prover: anonymous, verifier });
  } catch (error) {
    if (!isProved || !(error instanceof PeerFailure)) throw error;
    output.result({ endpoint: where, ok: true }, [
      `${where} holds the cluster key, and refuses strangers.`,
    ]);
    return 0;
  }
  throw new Failure(
    "PROTOCOL_VIOLATION",
    `${where} accepts a peer without a credential`,
    "Stop it.",
  );
}
