import type { Audit } from "../lib/daemon/audit.ts";
import type { Logger } from "../lib/daemon/log.ts";
import type { Cluster } from "../lib/keys/cluster.ts";
import type { Store } from "./store/store.ts";

/** What every handler works with. */
export interface Context {
  cluster: Cluster;
  store: Store;
  audit: Audit;
  log: Logger;
  /** Whether control-plane nodes get the master secret, to run a JoinService of their own. */
  seedControlPlanes: boolean;
}
