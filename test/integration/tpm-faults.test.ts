import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { authenticateTpm } from "../../lib/attestation/tpm/verify.ts";
import { ByteWriter } from "../../lib/base/bytes.ts";
import { openTpmSource } from "../../lib/evidence/tpm-source.ts";
import { COMMAND, EMPTY_PASSWORD, encodeCommand } from "../../lib/tpm/command.ts";
import { streamTransport } from "../../lib/tpm/socket-transport.ts";
import { parseKey } from "../../lib/tpm/structures/public-key.ts";
import { scratchFolder } from "../support/scratch.ts";
import { startSwtpm } from "../support/swtpm.ts";

const nonce = randomBytes(32);
const UNAVAILABLE = { code: "TPM_UNAVAILABLE" };
const failWith = (code) => new ByteWriter().u16(0x8001).u32(10).u32(code).finish();
const is = (command, name) => command.readUInt32BE(6) === COMMAND[name];

async function attest(source) {
  const ask = (challenge) => source.answer(challenge, nonce);
  return authenticateTpm(await source.collect(nonce), nonce, ask);
}

async function loadedHandles(tpm) {
  const objects = await tpm.tool("getcap", "handles-transient");
  return (objects + (await tpm.tool("getcap", "handles-loaded-session"))).match(/0x\w+/g) ?? [];
}

/** A TPM behind a TCP relay whose `handle` can be replaced. Where it gives nothing, the line is cut. */
async function relayedTpm() {
  const relay = { tpm: await startSwtpm(), handle: (command, forward) => forward(command) };
  const server = createServer({ noDelay: true }, (client) => {
    const line = streamTransport(connect(relay.tpm.socket));
    client.on("error", () => {}).on("close", () => line.close());
    client.on("data", async (command) => {
      const response = await relay.handle(command, line.exchange);
      if (response) client.write(response);
      else client.destroy();
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  const address = `tcp:127.0.0.1:${server.address().port}`;
  return Object.assign(relay, { address, open: () => openTpmSource({ address }) });
}

describe("a TPM that cannot be used", () => {
  test("is unavailable when its device or socket is missing", async () => {
    const path = join(scratchFolder(), "tpmrm0");
    await expect(openTpmSource({ address: path })).rejects.toMatchObject(UNAVAILABLE);
    await expect(openTpmSource({ address: `unix:${path}` })).rejects.toMatchObject(UNAVAILABLE);
  });

  test("is not written to when it is an ordinary file", async () => {
    const address = join(scratchFolder(), "notes");
    writeFileSync(address, "precious");
    await expect(openTpmSource({ address })).rejects.toMatchObject(UNAVAILABLE);
    expect(readFileSync(address, "utf8")).toBe("precious");
  });

  test.each(["", "tpm0", "unix:", "tcp:host"])("is wrong usage at address %j", async (address) => {
    await expect(openTpmSource({ address })).rejects.toMatchObject({ code: "USAGE" });
  });

  test("is unavailable while another program holds it, and usable after", async () => {
    const tpm = await startSwtpm();
    const holder = connect(tpm.socket);
    await once(holder, "connect");
    // The later attempts find the socket's queue full.
    for (let attempt = 0; attempt < 4; attempt++) {
      const opening = openTpmSource({ address: tpm.address, timeoutMs: 50 });
      await expect(opening).rejects.toMatchObject({
        ...UNAVAILABLE,
        next: expect.stringContaining("holds the TPM"),
      });
    }
    holder.destroy();
    await attest(await openTpmSource({ address: tpm.address }));
  });

  test("is unavailable without a SHA-256 bank", async () => {
    const tpm = await startSwtpm();
    await tpm.tool("pcrallocate", "sha1:all+sha256:none");
    await tpm.tool("shutdown", "--clear");
    await tpm.reboot();
    const source = await openTpmSource({ address: tpm.address });
    await expect(source.collect(nonce)).rejects.toMatchObject(UNAVAILABLE);
  });

  test("is unavailable once it has been replaced by another", async () => {
    const relay = await relayedTpm();
    const source = await relay.open();
    relay.tpm = await startSwtpm();
    await expect(source.collect(nonce)).rejects.toMatchObject(UNAVAILABLE);
  });

  test.each([
    ["says that it is in failure mode", failWith(0x101), "TPM_UNAVAILABLE"],
    ["is a TPM 1.2", Buffer.from("00c40000000a0000000a", "hex"), "TPM_COMMAND_FAILED"],
    ["leaves out its answer", failWith(0), "TPM_COMMAND_FAILED"],
    ["announces 4 GiB", Buffer.from("8001ffffffff00000000", "hex"), "TPM_UNAVAILABLE"],
  ])("is never taken for refused evidence when it %s", async (_name, response, code) => {
    const relay = await relayedTpm();
    relay.handle = () => response;
    await expect(relay.open()).rejects.toMatchObject({ code });
  });
});

describe("a TPM with quirks", () => {
  test("is asked again when it yields, tests itself or wants a retry", async () => {
    const relay = await relayedTpm();
    const codes = [0x908, 0x90a, 0x922];
    relay.handle = (command, forward) =>
      is(command, "Quote") && codes.length > 0 ? failWith(codes.pop()) : forward(command);
    await attest(await relay.open());
    expect(codes).toEqual([]);
  });

  test("is not asked again for ever", async () => {
    const relay = await relayedTpm();
    relay.handle = () => failWith(0x922);
    await expect(relay.open()).rejects.toMatchObject(UNAVAILABLE);
  });

  test("is quoted again, but not for ever, when a PCR moves after it was read", async () => {
    const relay = await relayedTpm();
    const source = await relay.open();
    const parameters = new ByteWriter().sized(nonce);
    const event = {
      name: "PCR_Event",
      handles: [10],
      authorizations: [EMPTY_PASSWORD],
      parameters,
    };
    let moves = 2;
    relay.handle = async (command, forward) => {
      if (is(command, "Quote") && moves-- > 0) await forward(encodeCommand(event));
      return forward(command);
    };
    expect((await attest(source)).pcrs.get(10)).not.toBe("00".repeat(32));
    moves = Infinity;
    await expect(source.collect(nonce)).rejects.toMatchObject(UNAVAILABLE);
  });

  test("gets an RSA attestation key when it has no ECC", async () => {
    const relay = await relayedTpm();
    const asksForCurves = (command) =>
      is(command, "GetCapability") && command.readUInt32BE(10) === 8;
    relay.handle = (command, forward) =>
      asksForCurves(command) ? failWith(0x1c4) : forward(command);
    const { attestationKey } = await (await relay.open()).collect(nonce);
    expect(parseKey(attestationKey, "the AK").area.key.type).toBe("rsa");
  });

  test("derives each key once a boot, however many callers it has at once", async () => {
    const relay = await relayedTpm();
    let derived = 0;
    relay.handle = (command, forward) => {
      if (is(command, "CreatePrimary")) derived++;
      return forward(command);
    };
    const source = await relay.open();
    const attestMany = () => Promise.all(Array.from({ length: 10 }, () => attest(source)));
    await attestMany();
    expect(derived).toBe(2);
    await relay.tpm.reboot();
    await attestMany();
    expect(derived).toBe(4);
    expect(await loadedHandles(relay.tpm)).toEqual([]);
  });
});

describe("handles", () => {
  test("do not pile up when a thousand connections are cut in mid-attestation", async () => {
    const relay = await relayedTpm();
    const source = await relay.open();
    const challenges = [];
    await attest({
      ...source,
      answer: (challenge) => {
        challenges.push(challenge);
        return source.answer(challenge, nonce);
      },
    });
    const steps = ["ContextLoad", "Quote", "StartAuthSession", "ActivateCredential"];
    for (let cut = 0; cut < 1000; cut++) {
      const step = steps[cut % steps.length];
      relay.handle = async (command, forward) => {
        const response = await forward(command);
        return is(command, step) ? undefined : response;
      };
      const attempt =
        step === "Quote" ? source.collect(nonce) : source.answer(challenges[0], nonce);
      await expect(attempt).rejects.toThrow("closed the connection");
    }
    expect(await loadedHandles(relay.tpm)).toHaveLength(3);
    relay.handle = (command, forward) => forward(command);
    await attest(source);
    expect(await loadedHandles(relay.tpm)).toEqual([]);
  });

  test("do not pile up when the process is killed in mid-quote", async () => {
    const relay = await relayedTpm();
    const module = new URL("../../lib/evidence/tpm-source.ts", import.meta.url);
    const script = `const { openTpmSource } = await import(${JSON.stringify(module)});
      await (await openTpmSource({ address: process.argv[1] })).collect(Buffer.alloc(32));`;
    // swtpm has room for three objects, so the fourth process would fail by itself.
    for (let kill = 0; kill < 5; kill++) {
      const child = spawn(process.execPath, ["--input-type=module", "-e", script, relay.address]);
      relay.handle = (command, forward) =>
        is(command, "Quote") ? void child.kill("SIGKILL") : forward(command);
      expect(await once(child, "exit")).toEqual([null, "SIGKILL"]);
    }
    expect(await loadedHandles(relay.tpm)).toHaveLength(1);
    await attest(await openTpmSource({ address: relay.tpm.address }));
    expect(await loadedHandles(relay.tpm)).toEqual([]);
  });
});
