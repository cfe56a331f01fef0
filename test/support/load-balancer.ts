import { randomInt } from "node:crypto";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";

export const roundRobin = (backends, call) => backends[call % backends.length];
export const atRandom = (backends) => backends[randomInt(backends.length)];

/**
 * A TCP balancer without health checks: it hangs up when the chosen backend is down.
 * A new connection waits for `admit()`, and each piece of an answer for `onAnswer()`, which may
 * throw to cut the connection.
 */
export async function startBalancer({
  ip,
  backends,
  port = 9999,
  pick = roundRobin,
  admit = async () => {},
  onAnswer = () => {},
  defer = onTestFinished,
}) {
  const sockets = new Set();
  let calls = 0;

  function track(socket) {
    sockets.add(socket);
    return socket.on("error", () => {}).on("close", () => sockets.delete(socket));
  }

  async function forward(client) {
    const host = pick(backends, calls++);
    await admit();
    const backend = track(connect({ host, port, noDelay: true }));
    client.on("close", () => backend.destroy()).pipe(backend);
    for await (const piece of backend) {
      await onAnswer();
      client.write(piece);
    }
    client.end().resume();
  }

  const server = createServer({ noDelay: true }, (client) => {
    forward(track(client)).catch(() => client.destroy());
  });
  await once(server.listen(port, ip), "listening");
  defer(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return { ip, calls: () => calls };
}
