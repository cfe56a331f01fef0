import { access, constants } from "node:fs/promises";
import { execa } from "execa";
import { toolPath } from "../../../lib/base/tool.ts";
import { HOST_FIRMWARE, QEMU } from "./host.ts";

export type Accelerator = "kvm" | "tcg";

const PROBE_TIMEOUT_MS = 5000;
/** The firmware's boot manager, once it finds nothing to boot. */
const FIRMWARE_RAN = /BdsDxe|UEFI/;
/** QEMU pauses the guest and stays alive after this. */
const KVM_GAVE_UP = /KVM internal error|KVM: entry failed|kvm run failed/;

/** Inside another virtual machine /dev/kvm may open and yet run no guest, so this tries one. */
export async function detectAccelerator(): Promise<Accelerator> {
  try {
    await access("/dev/kvm", constants.R_OK | constants.W_OK);
    return (await firmwareRunsUnderKvm()) ? "kvm" : "tcg";
  } catch {
    return "tcg";
  }
}

async function firmwareRunsUnderKvm(): Promise<boolean> {
  const args = [
    ["-accel", "kvm", "-cpu", "host", "-nodefaults", "-no-user-config"],
    ["-bios", HOST_FIRMWARE, "-display", "none", "-serial", "stdio"],
  ];
  const probe = execa(QEMU, args.flat(), {
    env: { PATH: toolPath() },
    stdin: "ignore",
    all: true,
    reject: false,
    timeout: PROBE_TIMEOUT_MS,
    killSignal: "SIGKILL",
  });
  let output = "";
  probe.all.on("data", (chunk: Buffer) => {
    output += chunk.toString();
    if (FIRMWARE_RAN.test(output) || KVM_GAVE_UP.test(output)) probe.kill();
  });
  await probe;
  return FIRMWARE_RAN.test(output);
}
