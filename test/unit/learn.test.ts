import { randomBytes } from "node:crypto";
import { describe, expect, test } from "vitest";
import { draftPolicy, explain } from "../../cli/policy/draft.ts";
import { MEANINGS } from "../../lib/admission/learn.ts";
import { ZEROS } from "../support/policies.ts";
import { softwareCa, softwareTpm } from "../support/software-tpm.ts";

const value = (byte) => byte.repeat(32);

function node(
  name,
  pcrs,
  { identity = randomBytes(32).toString("hex"), certificates = [], ...status } = {},
) {
  const unused = Object.fromEntries(Object.keys(MEANINGS).map((index) => [index, ZEROS]));
  const presented = { pcrs: { ...unused, ...pcrs }, endorsementCertificates: certificates };
  return { name, identity, role: "worker", status: { disks: [], presented, ...status } };
}

function draft(nodes, { existing = undefined, role = "worker", ...wishes } = {}) {
  return draftPolicy({ name: "p", role, nodes, existing }, { setName: "s", roots: [], ...wishes });
}

describe("learning a policy", () => {
  test("makes one set for each boot, and only warns of the firmware", () => {
    const result = draft([
      node("a", { 0: value("01"), 4: value("aa") }),
      node("b", { 0: value("02"), 4: value("aa") }),
      node("c", { 4: value("cc") }),
    ]);
    expect(result.lesson.sets).toMatchObject([
      {
        name: "s",
        nodes: ["a", "b"],
        measurements: { 0: { warnOnly: true }, 4: { warnOnly: false } },
      },
      { name: "s-2", nodes: ["c"] },
    ]);
    expect(explain(result).join("\n")).toMatch(
      /as booted by a, b:[\s\S]* 7 +enforced +\(unused\) +the Secure Boot/,
    );
  });

  test("adds to a policy with that policy's registers, and takes nothing from it", () => {
    const old = node("a", { 4: value("aa") });
    const { document: existing } = draft([old], { pcrs: [4], keyRelease: "always" });
    const updated = node("b", { 4: value("bb"), 9: value("99") });
    const { spec } = draft([old, updated], { existing }).document;
    expect(spec.measurementSets[0]).toEqual(existing.spec.measurementSets[0]);
    expect(Object.keys(spec.measurementSets[1].measurements)).toEqual(["0", "2", "4", "11", "14"]);
    expect([spec.keyRelease, spec.tpm.identities]).toEqual([
      "always",
      [old.identity, updated.identity],
    ]);
  });

  test("lists only the TPMs that no given root vouches for", async () => {
    const ca = softwareCa();
    const tpm = softwareTpm({ ca });
    const [leaf] = (await tpm.collect(randomBytes(32))).endorsementCertificates;
    const certificates = [leaf.toString("base64"), ca.intermediate.replace(/-.*-|\s/g, "")];
    const certified = node("a", { 4: value("aa") }, { identity: tpm.identity, certificates });
    const borrowing = node("b", { 4: value("aa") }, { certificates });
    const { spec } = draft([certified, borrowing], { roots: [ca.root] }).document;
    expect(spec.tpm.identities).toEqual([borrowing.identity]);
  });

  test.each([
    ["only the DaemonSet", { stateDisks: [] }, "always"],
    ["a boot agent", {}, "oncePerBoot"],
    ["both", { stateDisks: [], disks: ["a boot disk"] }, "oncePerBoot"],
  ])("chooses keyRelease for a node with %s", (_, status, keyRelease) => {
    expect(draft([node("a", { 4: value("aa") }, status)]).document.spec.keyRelease).toBe(
      keyRelease,
    );
  });

  test("takes a mark that no StateDisk explains for a boot agent's", () => {
    const unlockedByOwner = node("a", { 4: value("aa") }, { stateDisks: [] });
    unlockedByOwner.status.presented.marked = true;
    expect(draft([unlockedByOwner]).document.spec.keyRelease).toBe("oncePerBoot");
  });

  test.each([
    ["has measured nothing", node("a", { 0: value("aa") }), "has measured nothing"],
    ["has left a register out", node("a", { 4: value("aa"), 9: undefined }), "not quoted them all"],
    ["has never been seen", { name: "a" }, "has not presented any evidence"],
  ])("refuses a node that %s", (_, subject, cause) => {
    expect(() => draft([subject])).toThrow(cause);
  });
});
