// Builds the Dockerfile with no network, on a base made from the distribution's packages.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { cached } from "../../../cli/mini/vm/cache.ts";
import { unpackSystem } from "../../../cli/mini/vm/system.ts";
import { runTool } from "../../../lib/base/tool.ts";
import { diskOf, startSandbox } from "./sandbox.ts";

export const IMAGE = "localhost/constellation-ts:test";
/** It sleeps unless it is told otherwise, so it also serves as the pause image. */
export const BASE_IMAGE = "localhost/base:test";
/** Beyond those of any node image. runc needs this one. */
export const EXTRA_PACKAGES = ["libseccomp2"];
export const CHECKOUT = fileURLToPath(new URL("../../..", import.meta.url));

const MAKE_BASE = `
  container=$(buildah from scratch)
  root=$(buildah mount $container)
  cp -a "$TREE/." $root
  rm -r $root/usr/lib/modules
  mkdir -p -m 1777 $root/tmp
  mkdir -p $root/run $root/usr/local/bin $root/var
  ln -s /run $root/var/run
  for name in sh env sleep cat echo chmod ln ls sync test; do
    [ -e $root/usr/bin/$name ] || ln -s busybox $root/usr/bin/$name
  done
  buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin --cmd "sleep infinity" $container
  buildah commit --quiet $container ${BASE_IMAGE}`;

const BUILD = `
  buildah build --isolation chroot --pull-never --build-arg BASE=${BASE_IMAGE} --tag ${IMAGE} .`;

const IMPORT = `
  for image in ${BASE_IMAGE} ${IMAGE}; do
    buildah push --quiet $image docker-archive:/run/image.tar:$image
    ctr --namespace k8s.io images import /run/image.tar
    rm /run/image.tar
  done`;

const WITHOUT_KUBERNETES = `version = 2
disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]
`;

/**
 * Gives a containerd folder with both images unpacked, for each node to start from a copy of. It is
 * built again whenever anything that goes into it has changed.
 */
export async function buildImages(defer, folder) {
  const { tree } = await unpackSystem(EXTRA_PACKAGES, { report() {} });
  const sources = ["Dockerfile", ".dockerignore", "package-lock.json", "dist/sources.sha256"];
  const texts = sources.map((name) => readFileSync(join(CHECKOUT, name), "utf8"));
  const inputs = { tree, texts, MAKE_BASE, BUILD, IMPORT };
  const entry = await cached("containers", inputs, async (draft) => {
    await runTool("mv", [await build(defer, folder, tree), draft]);
  });
  return join(entry, "containerd");
}

async function build(defer, folder, tree) {
  const builder = await startSandbox({ defer, name: "builder", folder });
  const env = { TREE: tree, TMPDIR: "/run" };
  await builder.shell(MAKE_BASE + BUILD, { cwd: CHECKOUT, env });
  await builder.shell("cat >/run/containerd.toml", { input: WITHOUT_KUBERNETES });
  const containerd = builder.start("containerd", "containerd", ["--config=/run/containerd.toml"]);
  await containerd.until("its start", () => containerd.log().includes("successfully booted"));
  await builder.shell(IMPORT, { env });
  await builder.stop();
  return join(diskOf(folder), "var/lib/containerd");
}
