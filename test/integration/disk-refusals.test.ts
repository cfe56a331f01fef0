import { randomBytes, randomUUID } from "node:crypto";
import { truncateSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { runTool } from "../../lib/base/tool.ts";
import { inspectDevice } from "../../lib/disk/inspect.ts";
import { MasterSecret } from "../../lib/keys/master-secret.ts";
import { suiteCleanups } from "../support/cleanups.ts";
import {
  createBench,
  formattedBench,
  IDENTITY,
  OTHER_IDENTITY,
  ticketFor,
} from "../support/disk-bench.ts";
import {
  addKeyslot,
  COPY,
  cryptsetup,
  editHeader,
  FAST_KEYSLOT,
  flipBit,
  MiB,
  metadataOf,
  readAt,
  tokenOf,
  uuidOf,
  watchBytes,
  writeAt,
} from "../support/disk-image.ts";
import { lvmLabel, raidSuperblock } from "../support/disk-marks.ts";
import { keyOpens } from "../support/site.ts";

const NULL_CIPHER = "cipher_null-ecb";
const defer = suiteCleanups();
let goodHeader: Buffer;
const goodDisk = (settings = {}) => createBench(settings).load(goodHeader);

beforeAll(async () => {
  goodHeader = readAt((await formattedBench({ defer })).path, 0, MiB);
});

async function expectRefusal(bench, attempt, code, reason) {
  const isUnchanged = watchBytes(bench.path);
  await expect(attempt()).rejects.toMatchObject({ code, message: expect.stringMatching(reason) });
  expect(isUnchanged()).toBe(true);
}

/** Without a key the agent already refuses, and a ticket that arrives anyway changes nothing. */
async function expectRefusalBeforeAnyKey(bench, code, reason) {
  const { disk } = bench.boot();
  await expect(disk.look()).rejects.toMatchObject({ code });
  const ticket = ticketFor({ uuid: randomUUID() });
  await expectRefusal(bench, () => disk.open(ticket, { identity: IDENTITY }), code, reason);
}

const set = (pick, fields) => (json) => Object.assign(pick(json), fields);
const segment = (json) => json.segments[0];
const keyslot = (json) => json.keyslots[0];
const area = (json) => keyslot(json).area;
const token = (json) => json.tokens[0];

function argon2(costs) {
  return (json) => {
    const { salt } = keyslot(json).kdf;
    keyslot(json).kdf = { type: "argon2id", time: 4, memory: 65536, cpus: 1, salt, ...costs };
  };
}

function secondKeyslot(offset) {
  return (json) => {
    json.keyslots[1] = { ...keyslot(json), area: { ...area(json), offset } };
    json.digests[0].keyslots.push("1");
  };
}

describe("an edited header is refused before any key is used", () => {
  test("unless the edit changes nothing", async () => {
    const bench = goodDisk();
    editHeader(bench.path, () => {});
    expect(await bench.open()).toEqual(["map"]);
  });

  test.each([
    ["a null cipher in the segment", set(segment, { encryption: NULL_CIPHER }), /0.*\.encryption/],
    ["a null cipher in the keyslot", set(area, { encryption: NULL_CIPHER }), /area\.encryption/],
    ["a plaintext segment", set(segment, { type: "linear" }), /segments.*type/],
    ["a second segment", (json) => (json.segments[1] = segment(json)), /unknown field "1"/],
    ["another data offset", set(segment, { offset: String(17 * MiB) }), /segments.*offset/],
    ["a fixed data size", set(segment, { size: "4096" }), /segments.*size/],
    ["shifted sector numbers", set(segment, { iv_tweak: "8" }), /iv_tweak/],
    ["another sector size", set(segment, { sector_size: 512 }), /sector_size/],
    ["an Argon2 cost of 4 GiB", argon2({ memory: 4 * 1024 * 1024 }), /more than 1 GiB/],
    ["a million Argon2 passes", argon2({ time: 1e6 }), /would take too long/],
    ["endless PBKDF2", set((json) => keyslot(json).kdf, { iterations: 4e9 }), /kdf\.iterations/],
    ["an endless digest", set((json) => json.digests[0], { iterations: 4e9 }), /digests/],
    ["an empty digest", set((json) => json.digests[0], { digest: "" }), /32 bytes in base64/],
    ["a shorter volume key", set(keyslot, { key_size: 32 }), /not of the cipher's size/],
    ["a keyslot area of 4 GiB", set(area, { size: String(2 ** 32) }), /keyslot areas/],
    ["a keyslot area in the data", set(area, { offset: String(16 * MiB) }), /keyslot areas/],
    ["a keyslot area on the header", set(area, { offset: String(COPY) }), /keyslot areas/],
    ["keyslot areas that overlap", secondKeyslot("36864"), /keyslot areas/],
    ["no keyslot", set((json) => json, { keyslots: {} }), /1 to 8 keyslots/],
    ["activation flags", set((json) => json.config, { flags: ["no-journal"] }), /"flags"/],
    ["two tokens of the agent", (json) => (json.tokens[1] = token(json)), /more than one/],
    ["a token of a later version", set(token, { version: 2 }), /needs a later release/],
    ["a token without a MAC", set(token, { mac: undefined }), /mac: is missing/],
    ["a path as its UUID", (_, bytes) => bytes.write("../../etc\0", 168), /must be a UUID/],
  ])("with %s", async (_, edit, reason) => {
    const bench = goodDisk();
    editHeader(bench.path, edit);
    await expectRefusalBeforeAnyKey(bench, "DISK_HEADER_REFUSED", reason);
  });

  test("with a field nested thousands deep", async () => {
    const bench = goodDisk();
    const deep = `{"deep":${"[".repeat(5000)}${"]".repeat(5000)},`;
    editHeader(bench.path, (json) => JSON.stringify(json).replace("{", deep));
    await expectRefusalBeforeAnyKey(bench, "DISK_HEADER_REFUSED", /unknown field "deep"/);
  });

  test("with the edit only in a newer second copy, which cryptsetup would prefer", async () => {
    const bench = goodDisk();
    const edit = (json, bytes) => {
      segment(json).encryption = NULL_CIPHER;
      bytes.writeBigUInt64BE(99n, 16);
    };
    editHeader(bench.path, edit, [COPY]);
    await expectRefusalBeforeAnyKey(bench, "DISK_HEADER_REFUSED", /encryption/);
  });

  test("with integrity removed", async () => {
    const bench = createBench({ integrity: true }).loadFixture("default");
    editHeader(bench.path, set(segment, { integrity: undefined }));
    await expectRefusalBeforeAnyKey(bench, "DISK_HEADER_REFUSED", /not of the cipher's size/);
  });

  test("with a checksum in place of the HMAC", async () => {
    const bench = createBench({ integrity: true }).loadFixture("default");
    editHeader(bench.path, (json) => Object.assign(segment(json).integrity, { type: "crc32c" }));
    await expectRefusalBeforeAnyKey(bench, "DISK_HEADER_REFUSED", /integrity\.type/);
  });

  test("with no integrity at all, where the configuration asks for it", async () => {
    const reason = /has integrity off, but integrity on is expected/;
    await expectRefusalBeforeAnyKey(goodDisk({ integrity: true }), "DISK_HEADER_REFUSED", reason);
  });
});

describe("a header that cryptsetup made is refused although the right key opens it", () => {
  test.each([
    ["another cipher", ["--cipher=aes-cbc-essiv:sha256", "--key-size=256"], /encryption|key_size/],
    ["another offset", ["--offset=8192"], /segments.*offset/],
  ])("with %s", async (_, options, reason) => {
    const bench = goodDisk();
    const [key, uuid, ours] = [bench.keyFor(), uuidOf(bench.path), tokenOf(bench.path)];
    const layout = [`--uuid=${uuid}`, "--sector-size=4096", ...FAST_KEYSLOT];
    await cryptsetup(["luksFormat", ...layout, ...options, bench.path], key);
    await runTool("cryptsetup", ["token", "import", bench.path], { input: JSON.stringify(ours) });
    expect(await keyOpens(bench.path, key)).toBe(true);
    await expectRefusalBeforeAnyKey(bench, "DISK_HEADER_REFUSED", reason);
  });

  test("in the middle of a re-encryption", async () => {
    const bench = goodDisk();
    const args = ["reencrypt", "--init-only", "--force-offline-reencrypt", ...FAST_KEYSLOT];
    await cryptsetup([...args, bench.path], bench.keyFor());
    await expectRefusalBeforeAnyKey(bench, "DISK_HEADER_REFUSED", /middle of a re-encryption/);
  });
});

describe("a device that holds something else is never formatted", () => {
  const tool =
    (name, ...args) =>
    (path) =>
      runTool(name, [...args, path]);
  const table = (kind) => (path) => runTool("sfdisk", [path], { input: `label: ${kind}\n,\n` });
  const byteAt = (offset) => (path) => flipBit(path, offset);
  const luks =
    (...options) =>
    (path) =>
      cryptsetup(["luksFormat", ...FAST_KEYSLOT, ...options, path]);

  test.each([
    ["ext4", tool("mkfs.ext4", "-q"), "DISK_NOT_BLANK", /a file system.*ext4/],
    ["swap", tool("mkswap"), "DISK_NOT_BLANK", /swap/],
    ["a GPT", table("gpt"), "DISK_NOT_BLANK", /a partition table \(gpt\)/],
    ["an MBR", table("dos"), "DISK_NOT_BLANK", /a partition table \(dos\)/],
    ["a RAID mark near its start", raidSuperblock("1.2"), "DISK_NOT_BLANK", /a RAID member/],
    ["a RAID mark near its end", raidSuperblock("1.0"), "DISK_NOT_BLANK", /a RAID member/],
    ["an LVM label", lvmLabel, "DISK_NOT_BLANK", /an LVM volume/],
    ["one bit at the end of its first 16 MiB", byteAt(16 * MiB - 1), "DISK_NOT_BLANK", /first 16/],
    ["one bit in its last byte", byteAt(32 * MiB - 1), "DISK_NOT_BLANK", /its last 16 MiB/],
    ["another's LUKS2 header", luks(), "DISK_FOREIGN", /did not make.*tokens: none/],
    ["a LUKS1 header", luks("--type=luks1"), "DISK_FOREIGN", /LUKS1/],
    ["a larger LUKS2 header", luks("--luks2-metadata-size=64k"), "DISK_FOREIGN", /larger/],
  ])("with %s", async (_, fill, code, reason) => {
    const bench = createBench();
    await fill(bench.path);
    await expectRefusalBeforeAnyKey(bench, code, reason);
  });

  test("with another program's token that calls the disk unfinished", async () => {
    const bench = goodDisk();
    editHeader(bench.path, set(token, { type: "other\u001b[2J", state: "formatting" }));
    await expectRefusalBeforeAnyKey(bench, "DISK_FOREIGN", /tokens: other\\u\{1b\}/);
  });

  test.each([
    ["both header copies", 2 * COPY],
    ["all 16 MiB of header", 16 * MiB],
  ])("with ciphertext after %s were zeroed", async (_, length) => {
    const bench = goodDisk();
    writeAt(bench.path, 16 * MiB, Buffer.alloc(MiB, "ciphertext"));
    writeAt(bench.path, 0, Buffer.alloc(length));
    await expectRefusalBeforeAnyKey(bench, "DISK_NOT_BLANK", /perhaps ciphertext/);
  });

  test("with ciphertext whose header was zeroed after the device had grown", async () => {
    const bench = goodDisk();
    writeAt(bench.path, 16 * MiB, Buffer.alloc(MiB, "ciphertext"));
    writeAt(bench.path, 64 * MiB - 1, Buffer.alloc(1));
    writeAt(bench.path, 0, Buffer.alloc(MiB));
    await expectRefusalBeforeAnyKey(bench, "DISK_NOT_BLANK", /second 16 MiB, perhaps ciphertext/);
  });

  test("with both header copies damaged", async () => {
    const bench = goodDisk();
    for (const offset of [5000, COPY + 5000]) flipBit(bench.path, offset);
    await expectRefusalBeforeAnyKey(bench, "DISK_HEADER_DAMAGED", /damaged in both copies/);
  });

  test("with a partition table written over a state disk whose second copy survived", async () => {
    const bench = goodDisk();
    const other = createBench();
    await table("dos")(other.path);
    writeAt(bench.path, 0, readAt(other.path, 0, 512));
    await expectRefusalBeforeAnyKey(bench, "DISK_NOT_BLANK", /a partition table/);
  });

  test("with a RAID mark written after the agent had claimed it", async () => {
    const bench = createBench().load(Buffer.from("constellation-ts claim v1 blank\n"));
    raidSuperblock("1.2")(bench.path);
    await expectRefusalBeforeAnyKey(bench, "DISK_NOT_BLANK", /a RAID member/);
  });

  test("with a file system made while the node waited for its ticket", async () => {
    const bench = createBench();
    const { disk } = bench.boot();
    const ticket = ticketFor((await disk.look()).request);
    await tool("mkfs.ext4", "-q")(bench.path);
    await expectRefusal(bench, () => disk.open(ticket, {}), "DISK_NOT_BLANK", /ext4/);
  });

  test.each([
    ["too small for ext4", { size: 31 * MiB }, "DEVICE_TOO_SMALL", /ext4 needs 32 MiB/],
    ["too small for XFS", { filesystem: "xfs" }, "DEVICE_TOO_SMALL", /xfs needs 384 MiB/],
    [
      "that ends within a sector",
      { size: 32 * MiB + 512 },
      "DEVICE_MISALIGNED",
      /ends within a 4096-byte sector/,
    ],
  ])("nor is a blank one %s", async (_, settings, code, reason) => {
    await expectRefusalBeforeAnyKey(createBench(settings), code, reason);
  });
});

describe("a state disk is left as it is", () => {
  test("when its token was edited to say that it is unfinished", async () => {
    const bench = goodDisk();
    editHeader(bench.path, set(token, { state: "formatting", nextStep: "make-filesystem" }));
    await expectRefusal(bench, bench.open, "DISK_HEADER_REFUSED", /token .* has been edited/);
  });

  test("when its token was taken from an unfinished disk of the same node", async () => {
    const [bench, unfinished] = [goodDisk(), createBench()];
    const { disk, volumes } = unfinished.boot();
    volumes.makeFilesystem = () => Promise.reject(new Error("cut"));
    await expect(unfinished.open({ disk })).rejects.toThrow("cut");
    editHeader(bench.path, set(token, tokenOf(unfinished.path)));
    await expectRefusal(bench, bench.open, "DISK_HEADER_REFUSED", /has been edited/);
  });

  test("when its first sector was replaced by the claim of a wipe", async () => {
    const bench = goodDisk();
    const claim = Buffer.alloc(512);
    claim.write(`constellation-ts claim v1 wipe ${"0f".repeat(32)}\n`);
    writeAt(bench.path, 0, claim);
    await expectRefusalBeforeAnyKey(bench, "DISK_NOT_BLANK", /a wipe that an agent began/);
  });

  test("in another node, which is told whose it is and how to rebind it", async () => {
    const bench = goodDisk();
    const open = () => bench.open({ identity: OTHER_IDENTITY });
    await expectRefusal(bench, open, "DISK_OTHER_IDENTITY", `belongs to identity ${IDENTITY}`);
    const { next } = await open().catch((failure) => failure);
    expect(next).toContain(`--disk-uuid ${uuidOf(bench.path)} --rebind-from ${IDENTITY}`);
  });

  test("in another node that wrote its own identity into the token", async () => {
    const bench = goodDisk();
    editHeader(bench.path, set(token, { identity: OTHER_IDENTITY }));
    const open = () => bench.open({ identity: OTHER_IDENTITY });
    await expectRefusal(bench, open, "DISK_KEY_WRONG", /does not open/);
  });

  test("when it is rebound from the wrong identity", async () => {
    const bench = goodDisk();
    const open = () => bench.open({ identity: OTHER_IDENTITY, rebindFrom: "c3".repeat(32) });
    await expectRefusal(bench, open, "DISK_OTHER_IDENTITY", IDENTITY);
  });

  test("when the key is another cluster's, even if a header copy needs repair", async () => {
    const bench = goodDisk();
    flipBit(bench.path, COPY + 5000);
    const open = () => bench.open({ secret: MasterSecret.generate() });
    await expectRefusal(bench, open, "DISK_KEY_WRONG", tokenOf(bench.path).cluster);
  });

  test("when its keyslot is damaged", async () => {
    const bench = goodDisk();
    flipBit(bench.path, 2 * COPY + 100);
    await expectRefusal(bench, bench.open, "DISK_HEADER_DAMAGED", /no keyslot opens/);
  });

  test("when it takes the place of the blank device that the ticket is for", async () => {
    const bench = createBench();
    const { disk } = bench.boot();
    const ticket = ticketFor((await disk.look()).request);
    bench.load(goodHeader);
    await expectRefusal(bench, () => disk.open(ticket, {}), "DISK_CHANGED", /no key for disk/);
  });

  test.each([
    ["another name", { name: "etcd" }, "DISK_FOREIGN", /holds the disk "state".*not "etcd"/],
    ["another file system", { filesystem: "xfs" }, "DISK_FOREIGN", /with ext4, not .* xfs/],
    ["a shrunken device", { size: 24 * MiB }, "DEVICE_TOO_SMALL", /from 32 MiB to 24 MiB/],
    ["a partial last sector", { size: 33 * MiB + 512 }, "DEVICE_MISALIGNED", /ends within/],
  ])("when it is found with %s", async (_, settings, code, reason) => {
    await expectRefusalBeforeAnyKey(goodDisk(settings), code, reason);
  });
});

describe("a state disk still opens", () => {
  test.each([
    ["primary", "a flipped bit", (path) => flipBit(path, 5000)],
    ["primary", "a zeroed first sector", (path) => writeAt(path, 0, Buffer.alloc(4096))],
    ["primary", "another hash", (path) => editHeader(path, (_, it) => it.write("md5\0", 72), [0])],
    ["secondary", "garbage", (path) => writeAt(path, COPY, randomBytes(COPY))],
  ])("when its %s header has %s; the agent says so and repairs it", async (copy, _, damage) => {
    const bench = goodDisk();
    const metadata = metadataOf(bench.path);
    damage(bench.path);
    expect(await bench.open()).toEqual(["repair-header", "map"]);
    expect(bench.logs[0].msg).toContain(`the ${copy} LUKS header is damaged`);
    expect([metadataOf(bench.path), metadataOf(bench.path, COPY)]).toEqual([metadata, metadata]);

    // cryptsetup would itself rewrite a copy that it does not accept.
    const isUnchanged = watchBytes(bench.path);
    expect(await keyOpens(bench.path, bench.keyFor())).toBe(true);
    expect(isUnchanged()).toBe(true);
  });

  test("from the checked copy, when the device's header changes after the check", async () => {
    const bench = goodDisk();
    const { disk, volumes, runtimeFolder } = bench.boot();
    const map = volumes.map.bind(volumes);
    volumes.map = (volume) => {
      editHeader(bench.path, set(segment, { encryption: NULL_CIPHER }));
      writeAt(bench.path, 2 * COPY, Buffer.alloc(4096));
      return map(volume);
    };
    expect(await bench.open({ disk })).toEqual(["map"]);
    expect(segment(metadataOf(bench.path)).encryption).toBe(NULL_CIPHER);
    const used = metadataOf(join(runtimeFolder, "state.header"));
    expect(segment(used).encryption).toBe("aes-xts-plain64");
    expect(used.tokens).toEqual({});
  });

  test("with an operator's keyslot, label and token, all of which outlive a rebind", async () => {
    const bench = goodDisk();
    const [spare, note] = [randomBytes(32), { type: "note", keyslots: ["1"], text: "in the safe" }];
    await addKeyslot(bench.path, bench.keyFor(), spare);
    await runTool("cryptsetup", ["config", "--label=rack-7", bench.path]);
    await runTool("cryptsetup", ["token", "import", bench.path], { input: JSON.stringify(note) });

    await bench.open({ identity: OTHER_IDENTITY, rebindFrom: IDENTITY });
    expect(await keyOpens(bench.path, spare)).toBe(true);
    expect(await keyOpens(bench.path, bench.keyFor(IDENTITY))).toBe(false);
    expect(metadataOf(bench.path).tokens[1]).toEqual(note);
    expect((await runTool("cryptsetup", ["luksDump", bench.path])).stdout).toContain("rack-7");
  });
});

describe("wipe", () => {
  async function usedDevice() {
    const bench = createBench();
    await runTool("mkfs.ext4", ["-q", bench.path]);
    const { next } = await bench.open().catch((failure) => failure);
    bench.config.wipe = /"wipe: (\w+)"/.exec(next)[1];
    return bench;
  }

  test("formats the content that the refusal named, and never the new disk", async () => {
    const bench = await usedDevice();
    expect(await bench.open()).toEqual(["claim", "write-header", "make-filesystem", "map"]);
    const isUnchanged = watchBytes(bench.path);
    expect(await bench.open()).toEqual(["map"]);
    expect(isUnchanged()).toBe(true);
    const { stdout } = await runTool("wipefs", ["--noheadings", "--output=TYPE", bench.path]);
    expect(new Set(stdout.split("\n"))).toEqual(new Set(["crypto_LUKS"]));
  });

  test.each([
    ["content", (path) => flipBit(path, 32 * MiB - 1)],
    ["size", (path) => truncateSync(path, 33 * MiB)],
  ])("does not cover a device whose %s has changed since", async (_, change) => {
    const bench = await usedDevice();
    change(bench.path);
    await expectRefusalBeforeAnyKey(bench, "DISK_NOT_BLANK", /ext4/);
  });

  test("is offered for a state disk only after wipefs, even if its header is refused", async () => {
    const { path } = goodDisk();
    editHeader(path, set(token, { version: 2 }));
    const found = await inspectDevice(path, {});
    expect([found.kind, found.fingerprint]).toEqual(["refused", undefined]);
    await runTool("wipefs", ["--all", path]);
    expect((await inspectDevice(path, {})).fingerprint).toMatch(/^[0-9a-f]{64}$/);
  });
});
