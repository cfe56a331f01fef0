import { randomUUID } from "node:crypto";
import { hostname } from "node:os";
import { asFailure } from "../lib/base/failure.ts";
import { pause } from "../lib/base/wait.ts";
import type { Watching } from "../lib/kubernetes/api/cache.ts";
import type { Lease } from "../lib/kubernetes/builtin.ts";
import { releaseLease, tryLease } from "../lib/kubernetes/lease.ts";

const LEASE_NAME = "constellation-operator";
const LEASE_SECONDS = 15;
/** A leader that cannot renew gives up this long after its last try that worked began. */
const TERM_MS = 10_000;
const TRY_INTERVAL_MS = 2000;

/**
 * Calls `lead` each time this replica becomes the leader, with a signal that fires when it no longer
 * is. Runs until the stop, and then hands the Lease over at once.
 */
export async function campaign(
  watching: Watching,
  namespace: string,
  lead: (term: AbortSignal) => void,
) {
  const { api, log, stop } = watching;
  const holder = `${hostname()}_${randomUUID()}`;
  const claim = {
    namespace,
    name: LEASE_NAME,
    holder,
    seconds: LEASE_SECONDS,
    hasEnded: silence(),
  };
  let held: Lease | undefined;
  let term: AbortController | undefined;
  let deadline: NodeJS.Timeout | undefined;

  function endTerm() {
    if (term && !stop.aborted) log.warn("No longer the leader");
    term?.abort();
    term = undefined;
  }

  while (!stop.aborted) {
    const triedAt = performance.now();
    const lease = await tryLease(api, claim).catch((error: unknown) => {
      log.debug({ problem: asFailure(error) }, "The Lease cannot be read or written");
    });
    if (lease) {
      held = lease;
      clearTimeout(deadline);
      deadline = setTimeout(endTerm, triedAt + TERM_MS - performance.now());
    }
    if (lease && !term) {
      term = new AbortController();
      log.info({ holder }, "Became the leader");
      lead(AbortSignal.any([term.signal, stop]));
    }
    await pause(TRY_INTERVAL_MS, stop);
  }
  clearTimeout(deadline);
  if (term && held) await releaseLease(api, namespace, held);
}

/** Judges another's Lease by how long we have seen it unchanged, so clocks need not agree. */
function silence(): (lease: Lease) => boolean {
  let seen = { version: "", at: 0 };
  return ({ metadata: { resourceVersion: version }, spec }) => {
    if (version !== seen.version) seen = { version, at: performance.now() };
    return performance.now() - seen.at > spec.leaseDurationSeconds * 1000;
  };
}
