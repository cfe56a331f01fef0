import { Failure } from "../lib/base/failure.ts";
import { parseFlag } from "../lib/base/parse.ts";
import { type Endpoint, listenField, PORTS } from "../lib/net/endpoint.ts";

export interface JoinServiceFlags {
  masterSecret: string;
  store: string;
  state?: string;
  listen: string;
  healthListen: string;
  seedControlPlanes?: boolean;
  keyServiceListen: string;
  keyServiceCert?: string;
  keyServiceKey?: string;
}

export interface KeyServiceSettings {
  listen: Endpoint;
  certificate: string;
  privateKey: string;
}

export interface JoinServiceSettings {
  masterSecret: string;
  store: string;
  state?: string;
  listen: Endpoint;
  healthListen: Endpoint;
  seedControlPlanes: boolean;
  keyService?: KeyServiceSettings;
}

export function settingsFrom(flags: JoinServiceFlags): JoinServiceSettings {
  const healthField = listenField(PORTS.joinServiceHealth);
  return {
    masterSecret: flags.masterSecret,
    store: flags.store,
    state: flags.state,
    listen: parseFlag(listenField(PORTS.join), flags.listen, "--listen"),
    healthListen: parseFlag(healthField, flags.healthListen, "--health-listen"),
    seedControlPlanes: flags.seedControlPlanes ?? false,
    keyService: keyServiceFrom(flags),
  };
}

function keyServiceFrom(flags: JoinServiceFlags): KeyServiceSettings | undefined {
  const { keyServiceCert: certificate, keyServiceKey: privateKey, keyServiceListen } = flags;
  if (!certificate && !privateKey) return undefined;
  if (!certificate || !privateKey) {
    const message = "the KeyService needs both --key-service-cert and --key-service-key";
    throw new Failure("USAGE", message, "Give both, or neither.");
  }
  const listen = parseFlag(listenField(PORTS.keyService), keyServiceListen, "--key-service-listen");
  return { listen, certificate, privateKey };
}
