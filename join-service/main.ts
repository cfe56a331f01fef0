import { createSecureContext } from "node:tls";
import { asFailure, errnoOf, Failure } from "../lib/base/failure.ts";
import { pause } from "../lib/base/wait.ts";
import { createAudit } from "../lib/daemon/audit.ts";
import { createRegistry, serveHealth } from "../lib/daemon/health.ts";
import type { Logger } from "../lib/daemon/log.ts";
import { readText } from "../lib/files/read.ts";
import { clusterOf } from "../lib/keys/cluster.ts";
import { readMasterSecret } from "../lib/keys/master-secret.ts";
import { formatEndpoint } from "../lib/net/endpoint.ts";
import type { Listener } from "../lib/net/listen.ts";
import { readStateFile } from "../lib/workspace/state-file.ts";
import type { Context } from "./context.ts";
import { GrantFile } from "./key-service/callers.ts";
import { serveKeys } from "./key-service/server.ts";
import { measureStore } from "./metrics.ts";
import { serveJoin } from "./server.ts";
import { type JoinServiceFlags, type KeyServiceSettings, settingsFrom } from "./settings.ts";
import { EmbeddedStore } from "./store/embedded.ts";

const RELOAD_INTERVAL_MS = 1000;

/** Serves until `stop` fires. */
export async function runJoinService(
  flags: JoinServiceFlags,
  log: Logger,
  stop: AbortSignal,
): Promise<void> {
  const settings = settingsFrom(flags);
  const secret = await readMasterSecret(settings.masterSecret);
  const state = settings.state ? await readStateFile(settings.state) : undefined;
  const cluster = clusterOf(secret, state?.clusterValues);
  const store = await EmbeddedStore.open(settings.store, cluster, log);
  const grants = new GrantFile(settings.store);
  const registry = createRegistry();
  measureStore(registry, store);
  const audit = createAudit(log, registry);
  const context = { cluster, store, audit, log, seedControlPlanes: settings.seedControlPlanes };

  async function reload() {
    for (const source of [store, grants]) {
      await source.reload().catch((error: unknown) => {
        log.error({ problem: asFailure(error) }, "Reading the store failed");
      });
    }
  }
  await reload();

  await using listeners = new AsyncDisposableStack();
  function keep(listener: Listener): string {
    listeners.defer(listener.close);
    return formatEndpoint(listener.endpoint);
  }
  const status = () => ({
    clusterId: cluster.id.toString("hex"),
    clusterPublicKey: cluster.signingKey.publicKey,
    policies: store.policies().map(({ name }) => name),
    problems: store.problems(),
  });
  const isReady = () => !stop.aborted;
  const endpoints = {
    join: keep(await serveJoin(context, settings.listen)),
    keys: settings.keyService && keep(await startKeyService(context, settings.keyService, grants)),
    health: keep(await serveHealth({ listen: settings.healthListen, registry, isReady, status })),
  };
  log.info({ ...endpoints, ...status() }, "JoinService started");

  while (!stop.aborted) {
    await pause(RELOAD_INTERVAL_MS, stop);
    await reload();
  }
  log.info("JoinService stopping");
}

async function startKeyService(context: Context, settings: KeyServiceSettings, callers: GrantFile) {
  const next = "Give the KeyService's TLS certificate and its key as PEM files.";
  const certificate = Buffer.from(await readText(settings.certificate, next));
  const privateKey = Buffer.from(await readText(settings.privateKey, next));
  try {
    createSecureContext({ cert: certificate, key: privateKey });
  } catch (error) {
    const files = `${settings.certificate} and ${settings.privateKey}`;
    const message = `${files} are not a certificate with its key (${errnoOf(error)})`;
    throw new Failure("FILE_INVALID", message, next);
  }
  return serveKeys(context, { listen: settings.listen, certificate, privateKey, callers });
}
