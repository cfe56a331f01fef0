import * as z from "zod";
import { takeSnapshot } from "../../lib/admission/snapshot.ts";
import { asFailure } from "../../lib/base/failure.ts";
import * as names from "../../lib/base/names.ts";
import { parse } from "../../lib/base/parse.ts";
import { outcomeOf } from "../../lib/daemon/audit.ts";
import { AdminService } from "../../lib/protocol/generated/constellation/v1/admin_pb.ts";
import { type Route, route } from "../../lib/protocol/rpc.ts";
import type { Context } from "../context.ts";

const approvalSchema = z.object({
  identity: names.identity,
  name: names.dnsName,
  role: names.role,
});

/** What the holder of the cluster key may call. */
export function adminRoutes({ cluster, store, statuses, audit }: Context, remote: string): Route[] {
  const who = { remote, identity: "owner" };

  async function getSnapshot() {
    store.requireFresh();
    const policies = store.policies().map(({ document }) => document);
    const nodes = store.nodes().map((record) => statuses.current(record));
    const snapshot = takeSnapshot(cluster.id, { policies, nodes });
    audit({ who, what: "snapshot", verdict: "granted", why: "holds the cluster key" });
    return { snapshotJson: JSON.stringify(snapshot) };
  }

  async function approveNode(message: unknown) {
    try {
      const next = "Correct the identity, name or role.";
      const entry = parse(approvalSchema, message, {
        what: "approval",
        code: "REQUEST_INVALID",
        next,
      });
      await store.approve(entry);
      const why = `identity ${entry.identity} is now ${entry.name}, with the role ${entry.role}`;
      audit({ who, what: "approve", verdict: "granted", why });
      return {};
    } catch (error) {
      audit({ who, what: "approve", ...outcomeOf(asFailure(error)) });
      throw error;
    }
  }

  return [
    route(AdminService.method.getSnapshot, getSnapshot),
    route(AdminService.method.approveNode, approveNode),
  ];
}
