import { type Kubernetes, undefinedOn } from "./api/client.ts";
import { type Lease, leasesIn } from "./builtin.ts";

export interface Claim {
  namespace: string;
  name: string;
  holder: string;
  seconds: number;
  /** Whether another's hold has ended. By default, when its time is up on our clock. */
  hasEnded?(lease: Lease): boolean | Promise<boolean>;
}

/** Takes or renews a Lease. Gives nothing while another holds it, or if another was quicker. */
export async function tryLease(api: Kubernetes, claim: Claim): Promise<Lease | undefined> {
  const { name, holder, seconds, hasEnded = isOverdue } = claim;
  const leases = leasesIn(claim.namespace);
  const renewTime = new Date().toISOString().replace("Z", "000Z");
  const spec = { holderIdentity: holder, leaseDurationSeconds: seconds, renewTime };

  const current = await api.get(leases, name);
  if (!current) return api.create(leases, { metadata: { name }, spec }).catch(undefinedOn(409));
  const { holderIdentity } = current.spec;
  if (holderIdentity && holderIdentity !== holder && !(await hasEnded(current))) return undefined;
  return api.update(leases, current, { spec }).catch(undefinedOn(404, 409));
}

/** A Lease that cannot be given back runs out by itself. */
export async function releaseLease(api: Kubernetes, namespace: string, lease: Lease) {
  await api.remove(leasesIn(namespace), lease).catch(() => {});
}

export function isOverdue({ spec }: Lease): boolean {
  return !(Date.now() < Date.parse(spec.renewTime ?? "") + spec.leaseDurationSeconds * 1000);
}
