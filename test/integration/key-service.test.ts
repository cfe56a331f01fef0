import { execFileSync } from "node:child_process";
import { hash } from "node:crypto";
import { readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as grpc from "@grpc/grpc-js";
import { beforeAll, describe, expect, test } from "vitest";
import { stringify } from "yaml";
import { KeyService } from "../../lib/protocol/generated/constellation/v1/key_pb.ts";
import { callUnary } from "../../lib/protocol/rpc.ts";
import { suiteCleanups } from "../support/cleanups.ts";
import { createSite } from "../support/site.ts";

const grant = (serviceAccount, keyNames) => ({
  namespace: "storage",
  serviceAccount,
  tokenSha256: hash("sha256", `token-of-${serviceAccount}`),
  keyNames,
});

describe("the KeyService", () => {
  const defer = suiteCleanups();
  let site;
  let service;
  let client;

  function writeGrants(text) {
    const path = join(service.store, "key-grants.yaml");
    writeFileSync(`${path}.new`, text);
    renameSync(`${path}.new`, path);
  }

  async function getKey(account, name, length = 0) {
    const headers = new grpc.Metadata();
    if (account) headers.set("authorization", `Bearer token-of-${account}`);
    const options = { timeoutMs: 30_000, headers };
    const { key } = await callUnary(
      client,
      KeyService.method.getDataKey,
      { name, length },
      options,
    );
    return Buffer.from(key);
  }

  beforeAll(async () => {
    site = await createSite({ defer });
    const ip = site.newIp();
    const [key, cert] = ["tls.key", "tls.crt"].map((name) => join(site.folder, name));
    const request = [
      "req",
      "-x509",
      "-nodes",
      "-newkey",
      "ec",
      "-pkeyopt",
      "ec_paramgen_curve:P-256",
    ];
    const files = ["-subj", "/CN=keys.test", "-keyout", key, "-out", cert];
    execFileSync("openssl", [...request, ...files], { stdio: "ignore" });
    const args = ["--key-service-cert", cert, "--key-service-key", key, "--key-service-listen", ip];
    service = site.joinService({ ip, args });
    const grants = [grant("csi", ["volumes/*"]), grant("backup", ["*"])];
    writeGrants(stringify({ version: 1, grants }));
    await service.start();
    client = new grpc.Client(`${ip}:9000`, grpc.credentials.createSsl(readFileSync(cert)), {
      "grpc.ssl_target_name_override": "keys.test",
      "grpc.enable_http_proxy": 0,
    });
    defer(() => client.close());
  });

  test("derives a key under the caller's own name, of the length asked for", async () => {
    const { secret } = site.cluster;
    expect(await getKey("csi", "volumes/a")).toEqual(secret.derive("dek/v1/storage/csi/volumes/a"));
    expect(await getKey("backup", "volumes/a", 64)).toEqual(
      secret.derive("dek/v1/storage/backup/volumes/a", 64),
    );
  });

  test("keeps a name that climbs out of the caller's scope inside it", async () => {
    expect(await getKey("backup", "../csi/volumes/a")).not.toEqual(
      await getKey("csi", "volumes/a"),
    );
  });

  test.each([
    ["no token", undefined, "volumes/a", 0, "NOT_PERMITTED"],
    ["a token without a grant", "stranger", "volumes/a", 0, "NOT_PERMITTED"],
    ["a name outside the grant", "csi", "secrets/a", 0, "NOT_PERMITTED"],
    ["an empty name", "backup", "", 0, "REQUEST_INVALID"],
    ["a newline in the name", "backup", "a\n", 0, "REQUEST_INVALID"],
    ["a length of 15", "backup", "a", 15, "REQUEST_INVALID"],
    ["a length of 4 GiB", "backup", "a", 2 ** 32 - 1, "REQUEST_INVALID"],
  ])("refuses %s", async (_, account, name, length, code) => {
    await expect(getKey(account, name, length)).rejects.toMatchObject({ code });
  });

  test("audits who asked for what, without the token or the key", async () => {
    const key = await getKey("csi", "volumes/audited");
    const line = await service.daemon.waitForLog(({ why }) => why?.includes("volumes/audited"));
    expect(line).toMatchObject({ who: { identity: "storage/csi" }, verdict: "granted" });
    expect(service.daemon.logText()).not.toMatch(new RegExp(`token-of|${key.toString("hex")}`));
  });

  test("grants nothing once its file is broken", async () => {
    writeGrants("version: 1\ngrant: []\n");
    await service.daemon.waitForLog(({ problem }) =>
      problem?.message.includes("no key is granted"),
    );
    await expect(getKey("backup", "a")).rejects.toMatchObject({ code: "NOT_PERMITTED" });
  });
});
