import { mkdir } from "node:fs/promises";
import { parseFlag } from "../lib/base/parse.ts";
import type { Logger } from "../lib/daemon/log.ts";
import { unwritable } from "../lib/files/write.ts";
import { endpointField, PORTS } from "../lib/net/endpoint.ts";
import { runAgent } from "./agent.ts";
import { readAgentConfig } from "./config.ts";
import { KernelVolumes } from "./disk/kernel-volumes.ts";
import { UnmappedVolumes } from "./disk/unmapped-volumes.ts";
import { nodeName } from "./host.ts";
import { tpmOpener } from "./root-of-trust.ts";

export interface NodeAgentFlags {
  config: string;
  name?: string;
  advertise?: string;
  map: boolean;
}

export async function runNodeAgent(flags: NodeAgentFlags, log: Logger, stop: AbortSignal) {
  const config = await readAgentConfig(flags.config);
  const name = nodeName(flags.name ?? config.name);
  const advertiseField = endpointField(PORTS.recovery).optional();
  const advertise = parseFlag(advertiseField, flags.advertise, "--advertise");

  const { runtimeFolder } = config;
  await mkdir(runtimeFolder, { recursive: true, mode: 0o700 }).catch((error: unknown) => {
    throw unwritable(runtimeFolder, error);
  });
  const volumes = flags.map
    ? await KernelVolumes.create(runtimeFolder)
    : new UnmappedVolumes(runtimeFolder);
  await runAgent({
    name,
    advertise,
    config,
    volumes,
    openSource: tpmOpener(config.tpm),
    log,
    stop,
  });
}
