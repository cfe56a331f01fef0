import { createHash } from "node:crypto";
import * as z from "zod";
import { Failure } from "../../lib/base/failure.ts";
import * as names from "../../lib/base/names.ts";
import { isUnique } from "../../lib/base/parse.ts";
import { formatVersion } from "../../lib/files/fields.ts";
import { readDocument } from "../../lib/files/read.ts";
import type { Workload } from "../../lib/keys/derive.ts";
import { WatchedFolder } from "../store/watched-folder.ts";

export interface Caller extends Workload {
  /** The key names that it may ask for. `*` stands for any run of characters. */
  keyNames: string[];
}

/** Turns a bearer token into a workload with a grant. */
export interface Callers {
  find(token: string): Promise<Caller | undefined>;
}

const grantSchema = z.strictObject({
  namespace: names.dnsLabel,
  serviceAccount: names.dnsName,
  tokenSha256: names.hexOf(32),
  keyNames: z.array(
    z.string().regex(/^[\w.\-/*]{1,253}$/, "must be a key name, in which * may stand"),
  ),
});
type Grant = z.infer<typeof grantSchema>;

const fileSchema = z.strictObject({
  version: formatVersion(1),
  grants: z
    .array(grantSchema)
    .refine((grants) => isUnique(grants.map((grant) => grant.tokenSha256)), "has one token twice"),
});

/** The grants in an embedded store's key-grants.yaml. It holds digests of tokens, never tokens. */
export class GrantFile implements Callers {
  readonly #folder: WatchedFolder<Grant[]>;
  #grants = new Map<string, Grant>();

  constructor(store: string) {
    const next = "Correct the file; docs/key-service.md describes each field.";
    const read = async (path: string) =>
      (await readDocument(path, { schema: fileSchema, next })).grants;
    this.#folder = new WatchedFolder(store, /^key-grants\.yaml$/, read);
  }

  async find(token: string): Promise<Caller | undefined> {
    return this.#grants.get(createHash("sha256").update(token).digest("hex"));
  }

  /** A bad file grants nothing, since the edit may have been meant to take a grant away. */
  async reload(): Promise<void> {
    const { changed, removed, broken } = await this.#folder.changes();
    if (changed.size + removed.length + broken.size === 0) return;
    const grants = [...changed.values()].flat();
    this.#grants = new Map(grants.map((grant) => [grant.tokenSha256, grant]));
    const [problem] = broken.values();
    if (problem)
      throw new Failure(problem.code, `no key is granted: ${problem.message}`, problem.next);
  }
}
