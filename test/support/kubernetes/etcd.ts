import { join } from "node:path";
import { flags } from "./host.ts";

/** One member, for a cluster whose etcd is not under test. Gives its client URL. */
export function startEtcd(host) {
  const [clientUrl, peerUrl] = [`http://${host.ip}:2379`, `http://${host.ip}:2380`];
  const settings = {
    "data-dir": join(host.folder, "etcd"),
    "listen-client-urls": clientUrl,
    "advertise-client-urls": clientUrl,
    "listen-peer-urls": peerUrl,
    "initial-advertise-peer-urls": peerUrl,
    "initial-cluster": `default=${peerUrl}`,
    "unsafe-no-fsync": true,
    "log-level": "warn",
  };
  host.start("etcd", "etcd", flags(settings));
  return clientUrl;
}

/** Drops all history, so that no watch can resume from an earlier resource version. */
export async function compactEtcd(host, url) {
  const call = async (method, request) => {
    const args = ["--silent", "--fail-with-body", "--data", JSON.stringify(request)];
    return JSON.parse((await host.run("curl", [...args, `${url}/v3/kv/${method}`])).stdout);
  };
  const { header } = await call("put", { key: btoa("compaction"), value: "" });
  await call("compaction", { revision: header.revision, physical: true });
}
