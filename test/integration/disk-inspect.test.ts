import { statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { runTool } from "../../lib/base/tool.ts";
import { constellation } from "../support/command.ts";
import { createBench, IDENTITY } from "../support/disk-bench.ts";
import { editHeader, flipBit, MiB, uuidOf } from "../support/disk-image.ts";

/** Runs in a folder without a master secret, and checks that nothing was written. */
async function inspect({ path, folder }, ...flags) {
  const modified = () => statSync(path, { bigint: true }).mtimeNs;
  const before = modified();
  const result = await constellation(["disk", "inspect", path, ...flags], { cwd: folder });
  expect(modified()).toBe(before);
  return result;
}

const fixture = (name, settings = {}) => createBench(settings).loadFixture(name);

describe("disk inspect", () => {
  test("says whose a state disk is", async () => {
    const bench = fixture("default");
    const { status, stdout } = await inspect(bench);
    expect(status).toBe(0);
    expect(stdout).toMatch(new RegExp(`^UUID: +${uuidOf(bench.path)}$`, "m"));
    expect(stdout).toMatch(new RegExp(`^Identity: +${IDENTITY} \\(ecc-p256\\)$`, "m"));
    expect(stdout).toMatch(/^Integrity: +on$/m);
  });

  test.each([
    ["default", "on", 0],
    ["default", "off", 1],
    ["pool", "on", 1],
    ["pool", "off", 0],
  ])("on the %s disk with --integrity %s exits with %i", async (name, integrity, status) => {
    const result = await inspect(fixture(name), "--integrity", integrity);
    expect(result.status).toBe(status);
    expect(result.stdout.includes(`integrity ${integrity} is expected`)).toBe(status === 1);
  });

  test("reports a damaged header copy as JSON, and does not repair it", async () => {
    const bench = fixture("pool");
    flipBit(bench.path, 5000);
    const { status, json } = await inspect(bench, "-o", "json");
    expect(status).toBe(0);
    expect(json).toMatchObject({
      usable: true,
      state: "ready",
      bytes: 32 * MiB,
      uuid: uuidOf(bench.path),
      disk: { version: 1, name: "state", pool: "workers", integrity: false, keyslots: [0] },
      warnings: [expect.stringContaining("the primary LUKS header is damaged")],
    });
  });

  test.each([
    ["a blank device", 32 * MiB, []],
    ["a tiny blank file, with a warning", 100, [expect.stringContaining("needs 32 MiB")]],
  ])("accepts %s", async (_, size, warnings) => {
    const { status, json } = await inspect(createBench({ size }), "-o", "json");
    expect([status, json.state, json.warnings]).toEqual([0, "blank", warnings]);
  });

  test("names what a used device holds, with the fingerprint that has it wiped", async () => {
    const bench = createBench();
    await runTool("mkfs.ext4", ["-q", bench.path]);
    const { status, json } = await inspect(bench, "-o", "json");
    expect(status).toBe(1);
    expect(json).toMatchObject({ usable: false, problem: { code: "DISK_NOT_BLANK" } });
    expect(json.problem.message).toContain("ext4");
    bench.config.wipe = json.fingerprint;
    expect(await bench.open()).toContain("claim");
  });

  test("keeps a header's control characters out of the terminal", async () => {
    const bench = fixture("pool");
    editHeader(bench.path, (json, bytes) => {
      json.config["\u001b[2J\nState: ready"] = 1;
      bytes.write("\u001b]0;title\u0007\0", 168);
    });
    const { status, stdout } = await inspect(bench);
    expect(status).toBe(1);
    expect(stdout).toContain("DISK_HEADER_REFUSED");
    expect(stdout).not.toMatch(/[^\P{Cc}\n]/u);
  });

  test.each([
    ["an empty file", () => createBench({ size: 0 }), "DEVICE_TOO_SMALL"],
    ["a line of text", () => createBench({ size: 6 }).load(Buffer.from("hello")), "DISK_NOT_BLANK"],
    ["a header cut short", () => fixture("pool", { size: 20_000 }), "DEVICE_TOO_SMALL"],
  ])("refuses %s", async (_, make, code) => {
    const { status, json } = await inspect(make(), "-o", "json");
    expect([status, json.problem.code]).toEqual([1, code]);
  });

  test.each([
    ["a missing path", () => {}],
    ["a folder", (path) => runTool("mkdir", [path])],
    ["a pipe, without waiting for a writer", (path) => runTool("mkfifo", [path])],
  ])("exits with 2 for %s", async (_, make) => {
    const path = join(createBench().folder, "device");
    await make(path);
    const { status, stdout, stderr } = await constellation(["disk", "inspect", path]);
    expect([status, stdout]).toEqual([2, ""]);
    expect(stderr).toContain(`cannot read ${path}`);
  });
});
