import { type FileHandle, open, realpath } from "node:fs/promises";
import { MAX_RESPONSE_BYTES, type Transport } from "./transport.ts";

/** /dev/tpm0, as against /dev/tpmrm0, behind which the kernel cleans up when it is closed. */
const DIRECT_DEVICE = /\/tpm\d+$/;

export async function openDevice(path: string): Promise<Transport> {
  const direct = DIRECT_DEVICE.test(await realpath(path));
  const device = await open(path, "r+");
  try {
    // A mistyped address must not get a command written over a file or a disk.
    if (!(await device.stat()).isCharacterDevice()) throw new Error("it is no character device");
  } catch (error) {
    await device.close();
    throw error;
  }
  return { direct, exchange: (command) => exchange(device, command), close: () => device.close() };
}

/** The driver takes a command in one write, and older kernels drop what one read leaves. */
async function exchange(device: FileHandle, command: Buffer): Promise<Buffer> {
  const { bytesWritten } = await device.write(command, 0, command.length, null);
  if (bytesWritten !== command.length) throw new Error("it took only a part of a command");
  const response = Buffer.alloc(MAX_RESPONSE_BYTES);
  const { bytesRead } = await device.read(response, 0, response.length, null);
  if (bytesRead === 0) throw new Error("it gave no response");
  return response.subarray(0, bytesRead);
}
