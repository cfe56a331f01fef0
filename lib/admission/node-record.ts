import * as z from "zod";
import * as names from "../base/names.ts";

const checkSchema = z.object({
  name: z.string(),
  ok: z.boolean(),
  detail: z.string(),
  expected: z.string().optional(),
  actual: z.string().optional(),
  warnOnly: z.boolean().optional(),
});

/** How the node's last request went. No decision depends on it. */
export const nodeStatusSchema = z.object({
  at: z.iso.datetime(),
  verdict: z.enum(["granted", "pending", "refused"]),
  reason: z.string(),
  policy: z.string().optional(),
  measurementSet: z.string().optional(),
  /** Those that failed, or that only warned. */
  checks: z.array(checkSchema),
  disks: z.array(names.uuid),
});

/** Until the record is approved, its name and role are only what the node first asked for. */
export const nodeRecordSchema = z.strictObject({
  identity: names.identity,
  name: names.dnsName,
  role: names.role,
  approved: z.boolean(),
  revoked: z.boolean().default(false),
  status: nodeStatusSchema.optional(),
});

export type NodeRecord = z.infer<typeof nodeRecordSchema>;
export type NodeStatus = z.infer<typeof nodeStatusSchema>;
export type NodePhase = "Pending" | "Approved" | "Attested" | "Refused" | "Revoked";

export function phaseOf({ approved, revoked, status }: NodeRecord): NodePhase {
  if (revoked) return "Revoked";
  if (!approved) return "Pending";
  if (status?.verdict === "granted") return "Attested";
  return status?.verdict === "refused" ? "Refused" : "Approved";
}
