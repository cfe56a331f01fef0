import { createHash } from "node:crypto";
import * as z from "zod";
import { Failure } from "../../lib/base/failure.ts";
import * as names from "../../lib/base/names.ts";
import { isUnique } from "../../lib/base/parse.ts";
import { formatVersion } from "../../lib/files/fields.ts";
import { readDocument } from "../../lib/files/read.ts";
import { type Caller, type Callers, grantSchema } from "../key-service/callers.ts";
import { WatchedFolder } from "./watched-folder.ts";

const tokenGrantSchema = grantSchema.extend({ tokenSha256: names.hexOf(32) });
type Grant = z.infer<typeof tokenGrantSchema>;

const fileSchema = z.strictObject({
  version: formatVersion(1),
  grants: z
    .array(tokenGrantSchema)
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
