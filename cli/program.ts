// Every command and flag. docs/commands.md is generated from this file.
import { Command, Option } from "commander";
import manifest from "../package.json" with { type: "json" };
import type { ExitStatus, Invocation } from "./invocation.ts";
import { Output } from "./output.ts";

type Handler<Flags> = (
  invocation: Invocation,
  flags: Flags,
  words: string[],
) => Promise<ExitStatus>;

export interface Daemons<JoinFlags, AgentFlags, OperatorFlags> {
  joinService: Handler<JoinFlags>;
  nodeAgent: Handler<AgentFlags>;
  operator: Handler<OperatorFlags>;
}

export function buildProgram<J, A, O>(daemons: Daemons<J, A, O>): Command {
  const program = new Command("constellation")
    .description("Attested admission and disk keys for the nodes of a cluster.")
    .version(manifest.version)
    .option("-C, --workspace <dir>", "the folder of the cluster's files (default: the current one)")
    .addOption(
      new Option("-o, --output <format>", "the format of results").choices(["text", "json"]),
    )
    .option("--debug", "show stack traces and debug logs")
    .configureHelp({ showGlobalOptions: true })
    .showHelpAfterError("Add --help to see the usage.")
    .exitOverride();
  addInit(program);
  addRecover(program);
  addStatus(program);
  addNode(program);
  addPolicy(program);
  addKeys(program);
  addDisk(program);
  addCheck(program);
  addMini(program);
  addJoinService(program, daemons.joinService);
  addNodeAgent(program, daemons.nodeAgent);
  addOperator(program, daemons.operator);
  return program;
}

export function invocationOf(command: Command): Invocation {
  const flags = command.optsWithGlobals<{ workspace?: string; output?: string; debug?: boolean }>();
  const output = new Output(flags.output === "json");
  return { workspaceFolder: flags.workspace, output, debug: flags.debug ?? false };
}

/** `load` imports the handler only when its command runs. */
function run<Flags>(load: () => Promise<Handler<Flags>>) {
  return async function (this: Command) {
    const handler = await load();
    process.exitCode = await handler(invocationOf(this), this.opts() as Flags, this.args);
  };
}

function repeatable(flags: string, description: string): Option {
  const collect = (value: string, earlier: string[] = []) => [...earlier, value];
  return new Option(flags, `${description} (repeatable)`).argParser(collect);
}

function masterSecret(): Option {
  return new Option("--master-secret <file>", "the master secret (default: the workspace's)");
}

function accept(): Option {
  return repeatable("--accept <digest>", "go on with the exact evidence that was shown");
}

function withKubeconfig(command: Command): Command {
  return command
    .option("--kubeconfig <file>", "the kubeconfig (default: $KUBECONFIG, or ~/.kube/config)")
    .option("--context <name>", "its context (default: the one that init used)")
    .option(
      "-n, --namespace <name>",
      "the chart's namespace (default: the one that init used, or constellation)",
    );
}

/** For a command that reaches a running cluster. */
function withCluster(command: Command): Command {
  const endpoint = new Option(
    "-e, --endpoint <host[:port]>",
    "a JoinService to ask, in place of Kubernetes",
  );
  return withKubeconfig(command)
    .addOption(endpoint.conflicts(["kubeconfig", "context", "namespace"]))
    .addOption(masterSecret());
}

function inCluster(): Option {
  return new Option(
    "--kubernetes <file>",
    "run in a cluster, with the settings that the chart writes",
  );
}

function addInit(program: Command): void {
  withKubeconfig(program.command("init"))
    .description(
      "make the master secret and the workspace; put them into a cluster, or start a first node",
    )
    .option("--kubernetes", "put the master secret into the current Kubernetes cluster")
    .option("-e, --endpoint <host[:port]>", "a control-plane node to give the key for a blank disk")
    .addOption(repeatable("--policy <file>", "an AttestationPolicy to judge nodes by"))
    .addOption(accept())
    .option("--seed-join-service", "send that node the master secret too, to run a JoinService")
    .option("--name <name>", "the cluster's name", "constellation")
    .action(run(async () => (await import("./commands/init.ts")).init));
}

function addRecover(program: Command): void {
  program
    .command("recover")
    .description("attest waiting nodes and send each its own disk keys")
    .addOption(repeatable("-e, --endpoint <host[:port]>", "a node, or one load balancer"))
    .option("--endpoints-file <file>", "endpoints, one on each line")
    .addOption(masterSecret())
    .addOption(repeatable("--disk-uuid <uuid>", "recover only the node that holds this disk"))
    .addOption(accept())
    .option("--dry-run", "attest the nodes and send nothing")
    .option("--wait", "keep trying while nodes boot")
    .option("--timeout <seconds>", "when --wait gives up", "900")
    .option("--expect <count>", "how many nodes must answer")
    .option("--concurrency <count>", "how many nodes to work on at once", "32")
    .option("--rebind-from <identity>", "move the disks in --disk-uuid from this identity")
    .action(run(async () => (await import("./commands/recover.ts")).recover));
}

function addNode(program: Command): void {
  const node = program.command("node").description("see and approve nodes");
  const load = () => import("./commands/node.ts");
  const subcommand = (name: string, description: string) =>
    withCluster(node.command(name)).description(description);
  const which = ["<node>", "a name, an identity, or the first 8 or more digits of one"] as const;

  subcommand("list", "list the nodes").action(run(async () => (await load()).list));
  subcommand("describe", "show a node's record and its last decision")
    .argument(...which)
    .action(run(async () => (await load()).describe));
  subcommand("approve", "admit an identity, with a name and a role")
    .argument(...which)
    .option("--name <name>", "the node's name (default: the one it asked for)")
    .option("--role <role>", "worker or control-plane; the second is never given unasked")
    .option("--existing-node", "confirm that the machine is the Kubernetes Node that has this name")
    .action(run(async () => (await load()).approve));
}

function addStatus(program: Command): void {
  withCluster(program.command("status"))
    .description("sum up the nodes, policies and disks, and say what needs attention")
    .action(run(async () => (await import("./commands/status.ts")).status));
}

function addPolicy(program: Command): void {
  const keyRelease = new Option(
    "--key-release <mode>",
    "by default, always for the DaemonSet's nodes",
  );
  withCluster(program.command("policy").description("work with policies").command("learn"))
    .description("write a policy from what nodes have presented, or add their boot to one")
    .argument("[nodes...]", "names or identities")
    .option("--all", "every approved node, once the agents have reported")
    .option("--name <policy>", "the policy to make or add to (default: the nodes' role)")
    .option("--set <name>", "the new measurement set's name (default: learned-DATE)")
    .option(
      "--pcrs <list>",
      "the registers to enforce (default: those of the last set, or 4,7,8,9,12,13)",
    )
    .addOption(
      repeatable("--ek-root <file>", "trust the TPMs of this authority instead of listing them"),
    )
    .addOption(keyRelease.choices(["oncePerBoot", "always"]))
    .option("--timeout <seconds>", "how long --all waits for a first agent", "300")
    .option("--dry-run", "print the policy and write nothing")
    .option("-y, --yes", "do not ask for confirmation")
    .action(run(async () => (await import("./commands/policy.ts")).learn));
}

function addCheck(program: Command): void {
  program
    .command("check")
    .description("see that a JoinService answers and holds the cluster key; needs no secret")
    .requiredOption("-e, --endpoint <host[:port]>", "the JoinService")
    .requiredOption("--cluster-public-key <hex>", "as init printed it")
    .action(run(async () => (await import("./commands/check.ts")).check));
}

function addKeys(program: Command): void {
  program
    .command("keys")
    .description("work with the master secret")
    .command("derive")
    .description("print a disk's key in hex; with neither --identity nor --pool, Constellation's")
    .addOption(masterSecret())
    .requiredOption("--disk-uuid <uuid>", "the disk's LUKS2 UUID")
    .addOption(new Option("--identity <identity>", "for a disk bound to a node").conflicts("pool"))
    .option("--pool <name>", "for a disk bound to a pool")
    .action(run(async () => (await import("./commands/keys.ts")).derive));
}

function addDisk(program: Command): void {
  program
    .command("disk")
    .description("look at state disks")
    .command("inspect")
    .description("say what a device holds and whether the agent would open it; writes nothing")
    .argument("<device>", "a block device or a disk image")
    .addOption(new Option("--integrity <on|off>", "the expected profile").choices(["on", "off"]))
    .action(run(async () => (await import("./commands/disk.ts")).inspect));
}

function addMini(program: Command): void {
  const mini = program.command("mini").description("run a local cluster");
  const load = () => import("./commands/mini.ts");
  const withShape = (name: string, description: string) =>
    mini
      .command(name)
      .description(description)
      .option("--no-vm", "run the nodes as processes; no disk is mapped")
      .option("--control-planes <count>", "how many control-plane nodes (default: 1)")
      .option("--workers <count>", "how many workers (default: 1)");

  withShape("demo", "join, reboot, refuse and recover, then clean up").action(
    run(async () => (await load()).demo),
  );
  withShape("up", "make the cluster, or start the one in the workspace").action(
    run(async () => (await load()).up),
  );
  mini
    .command("status")
    .description("show each node's phase")
    .action(run(async () => (await load()).status));
  mini
    .command("reboot")
    .description("cut the power of nodes and start them again")
    .argument("[names...]", "the nodes")
    .option("--all", "every node at once, which needs `recover` afterwards")
    .addOption(repeatable("--kernel-argument <text>", "change the command line for this boot"))
    .action(run(async () => (await load()).reboot));
  mini
    .command("down")
    .description("stop every node, and keep its disk and TPM")
    .option("--delete", "also delete the disks and TPMs")
    .action(run(async () => (await load()).down));
  mini
    .command("machine", { hidden: true })
    .action(run(async () => (await import("./mini/machine-main.ts")).runMachine));
}

function addJoinService<Flags>(program: Command, handler: Handler<Flags>): void {
  program
    .command("join-service")
    .description("run the JoinService and the KeyService")
    .addOption(
      inCluster().conflicts([
        "masterSecret",
        "store",
        "state",
        "seedControlPlanes",
        "keyServiceCert",
        "keyServiceKey",
      ]),
    )
    .option("--master-secret <file>", "the master secret, without Kubernetes")
    .option("--store <dir>", "the folder of policies and node records, without Kubernetes")
    .option("--state <file>", "the state file, for the cluster's ID and measurement salt")
    .option("--listen <host[:port]>", "for nodes and the owner", "0.0.0.0:30090")
    .option("--health-listen <host[:port]>", "for health checks and metrics", "127.0.0.1:9982")
    .option("--seed-control-planes", "send control-plane nodes the master secret and the store")
    .option("--key-service-cert <file>", "the KeyService's TLS certificate; turns the service on")
    .option("--key-service-key <file>", "that certificate's private key")
    .option("--key-service-listen <host[:port]>", "for workloads", "0.0.0.0:9000")
    .action(run(async () => handler));
}

function addNodeAgent<Flags>(program: Command, handler: Handler<Flags>): void {
  program
    .command("node-agent")
    .description("attest this node, and open and mount its state disks")
    .option("--config <file>", "the configuration", "/etc/constellation/node-agent.yaml")
    .addOption(inCluster().conflicts(["config", "advertise"]))
    .option("--name <name>", "the name to ask for (default: the configured one, or the host name)")
    .option("--advertise <host[:port]>", "the recovery endpoint to show on the console")
    .option("--no-map", "only prove each key against its header; maps and encrypts nothing")
    .action(run(async () => handler));
}

function addOperator<Flags>(program: Command, handler: Handler<Flags>): void {
  program
    .command("operator")
    .description("keep the statuses, labels and taints of a Kubernetes cluster current")
    .addOption(inCluster().makeOptionMandatory())
    .option("--health-listen <host[:port]>", "for health checks and metrics", "127.0.0.1:9983")
    .action(run(async () => handler));
}
