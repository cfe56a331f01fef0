import { existsSync, mkdirSync, rmSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { execa } from "execa";
import { manufactureTpm, swtpmArguments } from "../../cli/mini/swtpm.ts";
import { buildImage } from "../../cli/mini/vm/image.ts";
import { detectAccelerator, QEMU, qemuArguments } from "../../cli/mini/vm/qemu.ts";
import { waitFor } from "../../lib/base/wait.ts";

const EXEC_PORT = 8081;
export const GUEST_PORTS = [9999, 30090, 9981, 9982, 8080, EXEC_PORT, 2379, 2380];
const BOOT_TIMEOUT_MS = 180_000;

// /etc/mini becomes writable, so that a test can add `node-agent` or `ready.d/*` at run time.
const START_EXEC_SERVICE = `#!/bin/busybox sh
mkdir -p /run/exec/cgi-bin
cp -a /etc/mini /run/mini && mkdir -p /run/mini/ready.d && mount -o bind /run/mini /etc/mini
ln -s /usr/lib/mini/exec /run/exec/cgi-bin/exec
exec httpd -f -p 0.0.0.0:${EXEC_PORT} -h /run/exec
`;

// The request is the script in base64, a newline, and its input. Output goes through files, so
// that a script may leave a process running. The shell is dash: busybox's prefers its own tools.
const EXEC = `#!/bin/busybox sh
job=$(mktemp -d)
head -c "$CONTENT_LENGTH" | { read -r script; echo "$script" | base64 -d >$job/script; cat >$job/input; }
cd /tmp
/usr/bin/dash $job/script <$job/input >$job/stdout 2>$job/stderr
printf 'Content-Type: text/plain\\r\\n\\r\\n%s,' $?
base64 $job/stdout; printf ,; base64 $job/stderr
rm -r $job
`;

/** The `extraFiles` of a service that runs any script as root. For tests only. */
export const guestTools = {
  "/etc/mini/start.d/exec-service": START_EXEC_SERVICE,
  "/usr/lib/mini/exec": EXEC,
};

/** The one image of all system tests. */
export function buildTestImage() {
  return buildImage({
    report: (line) => console.error(line),
    extraPackages: ["etcd-server", "etcd-client", "systemd", "udev"],
    extraFiles: guestTools,
  });
}

/** Runs a shell script in the guest at `ip`. */
export async function exec(ip, script, { input = "", signal = undefined } = {}) {
  const encoded = Buffer.from(script).toString("base64");
  const body = Buffer.concat([Buffer.from(`${encoded}\n`), Buffer.from(input)]);
  const url = `http://${ip}:${EXEC_PORT}/cgi-bin/exec`;
  const answer = await (await fetch(url, { method: "POST", body, signal })).text();
  const [status, stdout, stderr] = answer.split(",");
  if (stderr === undefined) throw new Error(`the guest at ${ip} broke off its answer: ${answer}`);
  const decode = (text) => Buffer.from(text, "base64").toString();
  return { status: Number(status), stdout: decode(stdout), stderr: decode(stderr) };
}

/** Powers a machine on and waits until it runs scripts. The options are those of `startGuest`. */
export async function bootGuest(options) {
  const guest = await startGuest(options);
  const answers = async () => {
    if (!guest.isRunning()) throw new Error("the machine powered off");
    if (!guest.console().includes(" is up at ")) return false;
    return guest.exec("true", { signal: AbortSignal.timeout(5000) }).catch(() => false);
  };
  await waitFor("the guest to boot", answers, { timeoutMs: BOOT_TIMEOUT_MS }).catch((error) => {
    throw new Error(`${error.message}; its console:\n${guest.console()}`);
  });
  return guest;
}

/**
 * Powers a machine on. `folder` keeps its TPM, so the same folder gives the same machine again;
 * the paths of `disks` may be relative to it. The TPM's certificate comes from the CA in `caFolder`.
 */
export async function startGuest({
  defer,
  folder,
  ip,
  disks = [],
  kernelArguments = [],
  name = "guest",
  caFolder = join(folder, "ca"),
  image = undefined,
}) {
  const machine = { name, ip, disks, kernelArguments, ports: GUEST_PORTS };
  const args = qemuArguments({
    ...machine,
    image: image ?? (await buildTestImage()),
    accelerator: await detectAccelerator(),
    tpmSocket: "tpm.sock",
    qmpSocket: "qmp.sock",
    memoryMiB: 1024,
  });
  const tpm = await startTpm(defer, folder, caFolder);
  const qemu = start(defer, QEMU, args, folder);
  return {
    exec: (script, options = {}) => exec(ip, script, options),
    console: qemu.output,
    isRunning: qemu.isRunning,
    qmp: (command, args = {}) => qmp(join(folder, "qmp.sock"), command, args),
    async powerCut() {
      await qemu.kill();
      await tpm.kill();
    },
  };
}

async function startTpm(defer, folder, caFolder) {
  const [stateFolder, socket] = [join(folder, "tpm"), join(folder, "tpm.sock")];
  mkdirSync(folder, { recursive: true });
  if (!existsSync(stateFolder)) await manufactureTpm(stateFolder, caFolder);
  rmSync(socket, { force: true });
  const tpm = start(defer, "swtpm", swtpmArguments({ stateFolder, socket, mode: "qemu" }), folder);
  const listens = () => {
    if (!tpm.isRunning()) throw new Error(`swtpm ended: ${tpm.output()}`);
    return existsSync(socket);
  };
  await waitFor("swtpm", listens, { timeoutMs: 30_000 });
  return tpm;
}

function start(defer, program, args, cwd) {
  const child = execa(program, args, { cwd, stdin: "ignore", all: true, reject: false });
  let output = "";
  let running = true;
  child.all.on("data", (chunk) => {
    output += chunk;
  });
  const ended = child.then(() => {
    running = false;
  });
  const kill = () => {
    child.kill("SIGKILL");
    return ended;
  };
  defer(kill);
  return { kill, output: () => output, isRunning: () => running };
}

async function qmp(path, command, args) {
  const socket = connect(path);
  const send = (message) => socket.write(`${JSON.stringify(message)}\n`);
  try {
    send({ execute: "qmp_capabilities" });
    send({ execute: command, arguments: args, id: "command" });
    for await (const line of createInterface({ input: socket })) {
      const message = JSON.parse(line);
      if (message.error) throw new Error(`QMP ${command}: ${message.error.desc}`);
      if (message.id === "command") return message.return;
    }
    throw new Error(`QEMU closed QMP before it answered ${command}`);
  } finally {
    socket.destroy();
  }
}
