import { once } from "node:events";
import { connect, type NetConnectOpts } from "node:net";
import type { Duplex } from "node:stream";
import { NO_BYTES } from "../base/bytes.ts";
import { HEADER_BYTES, MAX_RESPONSE_BYTES, type Transport } from "./transport.ts";

export async function openSocket(target: NetConnectOpts, timeoutMs: number): Promise<Transport> {
  const socket = connect(target).setNoDelay();
  const timer = setTimeout(() => socket.destroy(new Error("connecting timed out")), timeoutMs);
  await once(socket, "connect").finally(() => clearTimeout(timer));
  return streamTransport(socket);
}

/** Raw commands over a stream, as swtpm serves them. A response's own size field frames it. */
export function streamTransport(stream: Duplex): Transport {
  // An error between commands must not end the process. The next read reports it.
  stream.on("error", () => {});
  const chunks: AsyncIterator<Buffer> = stream[Symbol.asyncIterator]();
  return {
    direct: true,
    exchange(command) {
      stream.write(command);
      return readResponse(chunks);
    },
    async close() {
      stream.destroy();
    },
  };
}

async function readResponse(chunks: AsyncIterator<Buffer>): Promise<Buffer> {
  let response = NO_BYTES;
  while (response.length < expectedSize(response)) {
    const chunk = await chunks.next();
    if (chunk.done) throw new Error("it closed the connection");
    response = Buffer.concat([response, chunk.value]);
  }
  return response;
}

function expectedSize(start: Buffer): number {
  if (start.length < HEADER_BYTES) return HEADER_BYTES;
  const size = start.readUInt32BE(2);
  if (size > MAX_RESPONSE_BYTES) throw new Error("what answers there is not a TPM");
  return size;
}
