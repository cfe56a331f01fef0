// A node whose containerd and kubelet are processes of this machine. It has no TPM device.
import { script, startSandbox } from "./sandbox.ts";

/** Its files must be in place. `host` runs programs on it, and is new after each power-on. */
export function sandboxNode({ defer, network }, place) {
  const node = {
    ...place,
    host: undefined,
    async powerOn() {
      node.host = await startSandbox({ defer, ...place, forPods: true });
      await network.plugIn(node.host, place);
      node.host.start("node", "sh", [script("node.sh")]);
    },
    powerCut: () => node.host.stop(),
    run: async (text) => (await node.host.shell(text)).stdout,
  };
  return node;
}
