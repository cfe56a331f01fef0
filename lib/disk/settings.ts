// How a disk is to be found and made, in an agent's configuration and in a StateDisk alike.
import * as z from "zod";
import { hexOf } from "../base/names.ts";
import { FILESYSTEMS } from "./token.ts";

export const folderOnDisk = z
  .string()
  .regex(/^\w[\w.-]*(\/\w[\w.-]*)*$/, "must be a plain relative path, such as kubelet");

export const diskSettings = {
  mountOptions: z.array(z.string().regex(/^\w[\w=.:-]*$/, "must be one option")).default([]),
  filesystem: z.enum(FILESYSTEMS).default("ext4"),
  integrity: z.boolean().default(true).describe("dm-integrity: a changed sector is an I/O error."),
  pbkdf: z.enum(["argon2id", "pbkdf2"]).default("argon2id"),
  growOnline: z.boolean().default(false).describe("Grow with the device, without a reboot."),
  wipe: hexOf(32).optional().describe("The fingerprint of content that may be overwritten."),
};
