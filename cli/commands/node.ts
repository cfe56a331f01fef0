import { type NodeRecord, phaseOf } from "../../lib/admission/node-record.ts";
import { asFailure, Failure } from "../../lib/base/failure.ts";
import * as names from "../../lib/base/names.ts";
import { parseFlag } from "../../lib/base/parse.ts";
import { endpointField, PORTS } from "../../lib/net/endpoint.ts";
import { AdminService } from "../../lib/protocol/generated/constellation/v1/admin_pb.ts";
import { connectAsOwner, fetchSnapshot } from "../admin-client.ts";
import type { ExitStatus, Invocation } from "../invocation.ts";
import { fields, table } from "../output.ts";
import { Workspace } from "../workspace/workspace.ts";

interface Flags {
  endpoint?: string;
  masterSecret?: string;
}

interface ApproveFlags extends Flags {
  name?: string;
  role?: string;
}

const MIN_PREFIX_DIGITS = 8;

export async function list(invocation: Invocation, flags: Flags): Promise<ExitStatus> {
  using fleet = await openFleet(invocation, flags);
  const nodes = (await fleet.nodes()).toSorted((a, b) => a.name.localeCompare(b.name));
  const rows = nodes.map((node) => [
    node.name,
    node.role,
    phaseOf(node),
    names.shortIdentity(node.identity),
    node.status?.verdict === "refused" ? "" : (node.status?.measurementSet ?? ""),
    node.status?.at ?? "",
  ]);
  const heading = ["NAME", "ROLE", "PHASE", "IDENTITY", "SET", "LAST SEEN"];
  invocation.output.result({ nodes: nodes.map(withPhase) }, table(heading, rows));
  return 0;
}

export async function describe(
  invocation: Invocation,
  flags: Flags,
  [wanted = ""]: string[],
): Promise<ExitStatus> {
  using fleet = await openFleet(invocation, flags);
  const node = findNode(await fleet.nodes(), wanted);
  if (!node) throw unknownNode(wanted);
  const { status } = node;
  const lines = fields({
    Name: node.name,
    Identity: node.identity,
    Role: node.role,
    Phase: phaseOf(node),
    "Last seen": status?.at,
    Verdict: status && `${status.verdict}: ${status.reason}`,
    Policy: status?.policy && `${status.policy}, set ${status.measurementSet}`,
    Disks: status?.disks.join(", "),
  });
  const checks = (status?.checks ?? []).map(
    ({ name, detail, warnOnly }) => `${warnOnly ? "Warning" : "Failed"} ${name}: ${detail}`,
  );
  invocation.output.result(withPhase(node), [...lines, ...checks]);
  return 0;
}

export async function approve(
  invocation: Invocation,
  flags: ApproveFlags,
  [wanted = ""]: string[],
): Promise<ExitStatus> {
  const name = parseFlag(names.dnsName.optional(), flags.name, "--name");
  const role = parseFlag(names.role.optional(), flags.role, "--role");
  using fleet = await openFleet(invocation, flags);
  const node = findNode(await fleet.nodes(), wanted) ?? unseenNode(wanted, name);
  if (!node.approved && node.role === "control-plane" && !role) {
    const message = `${node.name} asks for the role control-plane, which is never given unasked`;
    throw new Failure("ROLE_REFUSED", message, "If it is one, add --role control-plane.");
  }
  const entry = { identity: node.identity, name: name ?? node.name, role: role ?? node.role };
  await fleet.service.call(AdminService.method.approveNode, entry);
  await fleet.nodes();
  const line = `Approved ${entry.identity} as ${entry.name}, with the role ${entry.role}.`;
  invocation.output.result(entry, [line]);
  return 0;
}

async function openFleet({ workspaceFolder, output }: Invocation, flags: Flags) {
  const workspace = new Workspace(workspaceFolder);
  const endpoint =
    flags.endpoint === undefined
      ? await workspace.defaultEndpoint(PORTS.join)
      : parseFlag(endpointField(PORTS.join), flags.endpoint, "--endpoint");
  const cluster = await workspace.cluster(flags.masterSecret);
  const service = await connectAsOwner(endpoint, cluster);

  /** Each look refreshes the snapshot by which `recover` will judge in an outage. */
  async function nodes(): Promise<NodeRecord[]> {
    const snapshot = await fetchSnapshot(service, cluster);
    await workspace.saveSnapshot(cluster, snapshot).catch((error: unknown) => {
      output.progress(`Warning: the snapshot is not refreshed: ${asFailure(error).message}`);
    });
    return snapshot.nodes;
  }
  return { service, nodes, [Symbol.dispose]: () => service[Symbol.dispose]() };
}

/** A pending node chose its own name, which may look like another's name or identity. */
function findNode(nodes: NodeRecord[], wanted: string): NodeRecord | undefined {
  const text = wanted.toLowerCase();
  const isPrefix = (node: NodeRecord) =>
    text.length >= MIN_PREFIX_DIGITS && node.identity.startsWith(text);
  const isIdentity = names.identity.safeParse(text).success;
  const [node, ...others] = nodes.filter((it) => isPrefix(it) || (!isIdentity && it.name === text));
  if (!node || others.length === 0) return node;
  const identities = [node, ...others].map(({ identity }) => identity).join(", ");
  throw new Failure("USAGE", `${wanted} fits several nodes: ${identities}`, "Give the identity.");
}

/** A machine may be approved before it has ever asked. */
function unseenNode(wanted: string, name: string | undefined): NodeRecord {
  const identity = names.identity.safeParse(wanted).data;
  if (!identity || !name) throw unknownNode(wanted);
  return { identity, name, role: "worker", approved: false, revoked: false };
}

function unknownNode(wanted: string): Failure {
  const next =
    "See `constellation node list`. To approve a new identity, give it whole, with --name.";
  return new Failure("NODE_UNKNOWN", `no node is known as ${wanted}`, next);
}

function withPhase(node: NodeRecord) {
  return { ...node, phase: phaseOf(node) };
}
