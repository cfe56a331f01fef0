import * as z from "zod";
import { diskSettings, folderOnDisk } from "../../disk/settings.ts";
import { metadataSchema } from "../api/resource.ts";
import { labelSelectorSchema } from "../label-selector.ts";
import { commonStatus, customKind } from "./common.ts";

const text = z
  .string()
  .max(255)
  .regex(/^[^\p{Cc}]+$/u);
/** No part begins with a dot, so it cannot climb out of a folder. */
const plainPath = z
  .string()
  .max(255)
  .regex(/^(\/\w[\w.:@+=-]*)+$/);

export const stateDiskSpecSchema = z.object({
  nodeSelector: labelSelectorSchema.describe("The nodes that get this disk; {} selects all."),
  device: z
    .object({
      path: text.startsWith("/").optional(),
      serial: text.optional(),
      partitionLabel: text.optional(),
    })
    .describe("Exactly one way to find the device on each node. Only a blank one is formatted."),
  mountPoint: plainPath.describe("An empty folder on the node, below one of agent.mountRoots."),
  folders: z
    .array(folderOnDisk)
    .max(64)
    .default([])
    .describe("Made on the disk once it is mounted."),
  ...diskSettings,
});

export const stateDiskStatusSchema = z.object({
  ...commonStatus,
  selectedNodes: z.int().optional(),
  readyNodes: z.int().optional(),
  nodes: z
    .array(
      z.object({ name: z.string(), ready: z.boolean(), reason: z.string(), message: z.string() }),
    )
    .optional()
    .describe("Up to 100 of the selected nodes, those that are not ready first."),
});

const schema = z.object({
  metadata: metadataSchema,
  spec: stateDiskSpecSchema,
  status: stateDiskStatusSchema.catch({}),
});
export type StateDiskResource = z.infer<typeof schema>;

export const STATE_DISKS = { ...customKind("StateDisk", "statedisks"), schema };
