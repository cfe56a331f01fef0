import * as z from "zod";
import { API_VERSION } from "../../admission/policy.ts";

const conditionSchema = z.object({
  type: z.string(),
  status: z.enum(["True", "False"]),
  reason: z.string(),
  message: z.string(),
  lastTransitionTime: z.iso.datetime(),
  observedGeneration: z.int().optional(),
});
export type Condition = z.infer<typeof conditionSchema>;

export const commonStatus = {
  observedGeneration: z.int().optional().describe("The generation that this status describes."),
  conditions: z.array(conditionSchema).optional(),
};

export function customKind(kind: string, plural: string) {
  return { apiVersion: API_VERSION, kind, plural };
}
