import { Failure } from "../../../lib/base/failure.ts";
import type { Accelerator } from "./accelerator.ts";
import type { Image } from "./image.ts";

export { type Accelerator, detectAccelerator } from "./accelerator.ts";
export { checkVmTools, QEMU } from "./host.ts";

export interface Disk {
  /** A raw file. QMP knows the drives as `disk0`, `disk1` and so on. */
  path: string;
  /** At most 20 characters. */
  serial: string;
}

export interface Machine {
  image: Image;
  name: string;
  /** A loopback address, 127.A.B.N. The guest can reach that /24 and has no route beyond it. */
  ip: string;
  /** TCP ports forwarded from `ip`. The guest must listen on 0.0.0.0. */
  ports: number[];
  disks: Disk[];
  tpmSocket: string;
  /** Measured into PCR 9, unlike the name and the address. */
  kernelArguments: string[];
  accelerator: Accelerator;
  qmpSocket?: string;
  memoryMiB?: number;
}

/** The kernel silently cuts off what is longer. The firmware adds ` initrd=initrd` to ours. */
const COMMAND_LINE_LIMIT = 2047 - " initrd=initrd".length;

const KERNEL_ARGUMENTS = [
  "console=ttyS0",
  "quiet",
  // With -no-reboot, a panic ends QEMU.
  "panic=-1",
  // The rest saves time under emulation. A production image would keep the hardening.
  "cryptomgr.notests",
  "init_on_alloc=0",
  "mitigations=off",
  "no_timer_check",
  "tsc=reliable",
];

/** The arguments of a QEMU that stays in the foreground, with the console on standard output. */
export function qemuArguments(machine: Machine): string[] {
  const { qmpSocket } = machine;
  return [
    ...board(machine),
    ...measuredBoot(machine),
    ...storage(machine),
    ...network(machine),
    ...(qmpSocket ? ["-qmp", `unix:${quote(qmpSocket)},server=on,wait=off`] : []),
  ];
}

function board({ name, accelerator, memoryMiB = 768 }: Machine): string[] {
  return [
    ["-name", quote(name), "-nodefaults", "-no-user-config", "-no-reboot"],
    // Unlike q35, this board takes a hot-plugged disk without spare ports.
    ["-machine", "pc,smm=off", "-accel", accelerator, "-m", String(memoryMiB)],
    // Emulated vector instructions are slower than the plain code that they replace.
    ["-cpu", accelerator === "kvm" ? "host" : "qemu64"],
    ["-display", "none", "-chardev", "stdio,id=console", "-serial", "chardev:console"],
    ["-device", "virtio-rng-pci"],
  ].flat();
}

function measuredBoot({ image, tpmSocket, kernelArguments }: Machine): string[] {
  return [
    // Without flash the firmware keeps no variables, so every boot is measured like the first. It
    // also starts in half the time.
    ["-bios", image.firmware],
    ["-chardev", `socket,id=swtpm,path=${quote(tpmSocket)}`],
    ["-tpmdev", "emulator,id=tpm,chardev=swtpm", "-device", "tpm-tis,tpmdev=tpm"],
    ["-kernel", image.kernel, "-initrd", image.initrd],
    ["-append", commandLine(image, kernelArguments)],
  ].flat();
}

function commandLine({ rootHash, dataBlocks }: Image, extras: string[]): string {
  const verity = [`verity.root_hash=${rootHash}`, `verity.data_blocks=${dataBlocks}`];
  const line = [...KERNEL_ARGUMENTS, ...verity, ...extras].join(" ");
  const length = Buffer.byteLength(line);
  if (length <= COMMAND_LINE_LIMIT) return line;
  const message = `the kernel command line has ${length} bytes; ${COMMAND_LINE_LIMIT} fit`;
  throw new Failure("MINI_FAILED", message, "Use fewer nodes, or shorter kernel arguments.");
}

function storage({ image, disks }: Machine): string[] {
  const root = virtioDisk("root", { path: image.root, serial: "mini-root" }, "readonly=on");
  // This cache mode passes the guest's flushes on to the file.
  const others = disks.map((disk, index) => virtioDisk(`disk${index}`, disk, "cache=writeback"));
  return [root, ...others].flat();
}

function virtioDisk(id: string, { path, serial }: Disk, mode: string): string[] {
  return [
    ["-drive", `if=none,id=${id},format=raw,${mode},file.filename=${quote(path)}`],
    ["-device", `virtio-blk-pci,drive=${id},serial=${quote(serial)}`],
  ].flat();
}

function network({ name, ip, ports }: Machine): string[] {
  const forwards = ports.map((port) => `hostfwd=tcp:${ip}:${port}-:${port}`);
  return [
    ["-netdev", ["user,id=net,ipv6=off", ...forwards].join(",")],
    ["-device", "virtio-net-pci,netdev=net,romfile="],
    // The guest reads its name and address from these two fields.
    ["-smbios", `type=1,serial=${quote(name)},sku=${ip}`],
  ].flat();
}

/** QEMU separates options with commas, and reads a doubled one as a plain comma. */
function quote(value: string): string {
  return value.replaceAll(",", ",,");
}
