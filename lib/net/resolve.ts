import { lookup } from "node:dns/promises";
import { isIP } from "node:net";
import { errnoOf, Failure, messageOf } from "../base/failure.ts";

// A lookup cannot be cancelled and holds a worker thread, so retries share the one in flight.
const pending = new Map<string, Promise<string[]>>();

/** A host's IP addresses. An IP address needs no DNS. */
export async function resolveHost(host: string, timeoutMs: number): Promise<[string, ...string[]]> {
  if (isIP(host)) return [host];
  const deadline = Promise.withResolvers<never>();
  const timer = setTimeout(() => deadline.reject(new Error("the lookup timed out")), timeoutMs);
  try {
    const [first, ...others] = await Promise.race([sharedLookup(host), deadline.promise]);
    if (!first) throw new Error("it has no address");
    return [first, ...others];
  } catch (error) {
    const message = `cannot resolve ${host}: ${errnoOf(error) ?? messageOf(error)}`;
    throw new Failure("UNREACHABLE", message, "Check DNS, or use an IP address.", { cause: error });
  } finally {
    clearTimeout(timer);
  }
}

function sharedLookup(host: string): Promise<string[]> {
  const addresses =
    pending.get(host) ??
    lookup(host, { all: true })
      .then((found) => found.map(({ address }) => address))
      .finally(() => pending.delete(host));
  pending.set(host, addresses);
  return addresses;
}
