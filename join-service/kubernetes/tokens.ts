// Service-account tokens. The API server judges each, so one whose pod has gone is worthless.
import { Failure } from "../../lib/base/failure.ts";
import type { Workload } from "../../lib/keys/derive.ts";
import type { Kubernetes } from "../../lib/kubernetes/api/client.ts";
import { TOKEN_REVIEWS } from "../../lib/kubernetes/builtin.ts";
import { JOIN_AUDIENCE, KEYS_AUDIENCE } from "../../lib/kubernetes/installation.ts";
import type { Caller, Callers } from "../key-service/callers.ts";

const NODE_NAME = "authentication.kubernetes.io/node-name";
const POD_NAME = "authentication.kubernetes.io/pod-name";

export function agentPods(api: Kubernetes, agent: Workload) {
  return async function nodeOfPod(token: string): Promise<string> {
    const user = await review(api, token, JOIN_AUDIENCE);
    const [nodeName] = user?.extra[NODE_NAME] ?? [];
    if (user?.username === usernameOf(agent) && user.extra[POD_NAME] && nodeName) return nodeName;
    const message = `the token is not that of an agent's pod on a Node, for ${JOIN_AUDIENCE}`;
    throw new Failure("NOT_PERMITTED", message, "Run the agent from the chart's DaemonSet.");
  };
}

export function serviceAccountCallers(api: Kubernetes, grants: Caller[]): Callers {
  return {
    async find(token) {
      const user = await review(api, token, KEYS_AUDIENCE);
      const own = grants.filter((grant) => usernameOf(grant) === user?.username);
      return own[0] && { ...own[0], keyNames: own.flatMap(({ keyNames }) => keyNames) };
    },
  };
}

async function review(api: Kubernetes, token: string, audience: string) {
  const { status } = await api.create(TOKEN_REVIEWS, { spec: { token, audiences: [audience] } });
  return status.authenticated && status.audiences.includes(audience) ? status.user : undefined;
}

function usernameOf({ namespace, serviceAccount }: Workload): string {
  return `system:serviceaccount:${namespace}:${serviceAccount}`;
}
