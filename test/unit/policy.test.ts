import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { stringify } from "yaml";
import { readPolicyFile } from "../../lib/admission/policy.ts";
import { policy, trusting, ZEROS } from "../support/policies.ts";
import { scratchFolder } from "../support/scratch.ts";
import { softwareCa } from "../support/software-tpm.ts";

const tpm = trusting(softwareCa());
const yamlOf = (fields = {}) => stringify(policy({ tpm, ...fields }));

function read(content) {
  const path = join(scratchFolder(), "policy.yaml");
  writeFileSync(path, content);
  return readPolicyFile(path);
}

describe("a policy file", () => {
  test("gets the cautious defaults", async () => {
    const [{ spec }] = await read(yamlOf());
    expect(spec).toMatchObject({
      role: "worker",
      admission: "approve",
      binding: "node",
      keyRelease: "oncePerBoot",
    });
  });

  test.each([ZEROS, `1e${"0".repeat(62)}`, "1".repeat(64)])(
    "keeps the unquoted register %s as hex",
    async (value) => {
      const text = yamlOf({ measurements: { 4: "VALUE" } }).replace("VALUE", value);
      const [{ spec }] = await read(text);
      expect(spec.measurementSets[0].measurements[4].expected).toBe(value);
    },
  );

  test.each([
    ["a byte-order mark", (text) => `\ufeff${text}`],
    ["CRLF", (text) => text.replaceAll("\n", "\r\n")],
    ["UTF-16", (text) => Buffer.from(`\ufeff${text}`, "utf16le")],
    ["big-endian UTF-16", (text) => Buffer.from(text, "utf16le").swap16()],
    ["empty documents around it", (text) => `---\n# nothing\n---\n${text}---\n`],
  ])("means the same with %s", async (_, save) => {
    expect(await read(save(yamlOf()))).toEqual(await read(yamlOf()));
  });

  test("may hold several policies", async () => {
    const documents = await read(`${yamlOf({ name: "a" })}---\n${yamlOf({ name: "b" })}`);
    expect(documents.map(({ metadata }) => metadata.name)).toEqual(["a", "b"]);
  });
});

describe("a policy is refused", () => {
  const set = { name: "a", measurements: { 4: ZEROS } };
  test.each([
    ["with no register", { measurements: {} }, "enforces nothing"],
    [
      "with warnOnly on every register",
      { measurements: { 4: { expected: ZEROS, warnOnly: true } } },
      "enforces nothing",
    ],
    ["with only resettable registers", { measurements: { 16: ZEROS } }, "enforces nothing"],
    [
      "when one of its sets is empty",
      { measurementSets: [set, { name: "b", measurements: {} }] },
      "spec.measurementSets[1].measurements: enforces nothing",
    ],
    ["with no set", { measurementSets: [] }, "needs at least one set"],
    ["with two sets of one name", { measurementSets: [set, set] }, "two sets of one name"],
    ["with a register that no TPM has", { measurements: { 24: ZEROS } }, "from 0 to 23"],
    ["with a short value", { measurements: { 4: "abcd" } }, "must be 64 hex digits"],
    ["when it trusts no TPM", { tpm: {} }, "spec.tpm: trusts no TPM"],
    ["with half a root", { tpm: { roots: [tpm.roots[0].slice(0, 300)] } }, "whole PEM"],
    ["with a pool but no pool binding", { pool: "a" }, "spec.pool: needs binding: pool"],
    [
      "with a misspelt field",
      { keyRelese: "always" },
      'spec: unknown field "keyRelese" (did you mean "keyRelease"?)',
    ],
    [
      "with a misspelt field deep inside",
      { measurements: { 4: { expected: ZEROS, warnonly: true } } },
      'measurements.4: unknown field "warnonly" (did you mean "warnOnly"?)',
    ],
  ])("%s", async (_, fields, cause) => {
    await expect(read(yamlOf(fields))).rejects.toMatchObject({
      code: "POLICY_INVALID",
      message: expect.stringContaining(cause),
    });
  });

  test.each([
    ["a key that comes twice", `${yamlOf()}kind: AttestationPolicy\n`, "duplicate key"],
    ["nothing in its file", "", "is empty"],
    ["deep nesting", "[".repeat(100_000), "not YAML or JSON"],
    ["more than a mebibyte", `# ${"x".repeat(2 ** 20)}`, "larger than 1 MiB"],
    ["an alias bomb", aliasBomb(), "expands too far"],
  ])("with %s", async (_, text, cause) => {
    await expect(read(text)).rejects.toThrow(cause);
  });
});

function aliasBomb() {
  const level = (n) => `a${n + 1}: &a${n + 1} [${Array(9).fill(`*a${n}`).join(",")}]`;
  return ["a0: &a0 x", ...Array.from({ length: 12 }, (_, n) => level(n))].join("\n");
}
