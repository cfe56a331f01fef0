import * as z from "zod";
import * as names from "../../lib/base/names.ts";

export const grantSchema = z.strictObject({
  namespace: names.dnsLabel,
  serviceAccount: names.dnsName,
  /** The key names that it may ask for. `*` stands for any run of characters. */
  keyNames: z.array(
    z.string().regex(/^[\w.\-/*]{1,253}$/, "must be a key name, in which * may stand"),
  ),
});

export type Caller = z.infer<typeof grantSchema>;

/** Turns a bearer token into a workload with a grant. */
export interface Callers {
  find(token: string): Promise<Caller | undefined>;
}
