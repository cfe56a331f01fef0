import * as z from "zod";

const problem = z.object({ code: z.string(), message: z.string(), next: z.string() });

export const AGENT_PHASES = ["Starting", "WaitingForKey", "Refused", "Unlocking", "Ready"] as const;

/** What the agent serves at /status. */
export const agentStatusSchema = z.object({
  name: z.string(),
  phase: z.enum(AGENT_PHASES),
  identity: z.string().optional(),
  /** Why the node is still locked. */
  problem: problem.optional(),
  disks: z.array(
    z.object({
      name: z.string(),
      device: z.string().optional(),
      uuid: z.string().optional(),
      /** The key has opened its header. */
      open: z.boolean(),
      mapped: z.boolean(),
      mounted: z.boolean(),
      progress: z.object({ percent: z.number(), secondsLeft: z.number() }).optional(),
      notice: problem.optional(),
    }),
  ),
});

export type AgentStatus = z.infer<typeof agentStatusSchema>;
