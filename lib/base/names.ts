import * as z from "zod";

// Names end up in key derivations, file names and unit files, so each kind is narrow on purpose.

const LABEL = "[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?";

export const dnsLabel = z
  .string()
  .regex(new RegExp(`^${LABEL}$`), "must be up to 63 lower-case letters, digits and inner hyphens");

export const dnsName = z
  .string()
  .max(253, { abort: true })
  .regex(
    new RegExp(`^${LABEL}(\\.${LABEL})*$`),
    "must be lower-case letters, digits and inner hyphens, in parts joined by dots",
  );

export function hexOf(bytes: number) {
  return z
    .string()
    .trim()
    .toLowerCase()
    .regex(new RegExp(`^[0-9a-f]{${bytes * 2}}$`), `must be ${bytes * 2} hex digits`);
}

export const identity = hexOf(32);

export const uuid = z
  .string()
  .trim()
  .toLowerCase()
  .regex(
    /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/,
    "must be a UUID such as 0b6e1f5a-3c1d-4f7e-9a20-5d8c4b7e6f10",
  );

export const ROLES = ["control-plane", "worker"] as const;
export const role = z.enum(ROLES);
export type Role = z.infer<typeof role>;

export const dataKeyName = z
  .string()
  .regex(/^[\w.\-/]{1,253}$/, "must be 1 to 253 letters, digits and the signs . _ - /");

/** Enough of an identity to tell nodes apart in a table. */
export function shortIdentity(fullIdentity: string): string {
  return fullIdentity.slice(0, 12);
}
