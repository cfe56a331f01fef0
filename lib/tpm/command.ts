import { ByteReader, ByteWriter, NO_BYTES } from "../base/bytes.ts";
import { HEADER_BYTES } from "./transport.ts";

/** TPM_CC, under the specification's names. */
export const COMMAND = {
  NV_UndefineSpace: 0x122,
  NV_DefineSpace: 0x12a,
  PCR_Allocate: 0x12b,
  CreatePrimary: 0x131,
  NV_Write: 0x137,
  PCR_Event: 0x13c,
  Shutdown: 0x145,
  ActivateCredential: 0x147,
  NV_Read: 0x14e,
  PolicySecret: 0x151,
  Quote: 0x158,
  ContextLoad: 0x161,
  ContextSave: 0x162,
  FlushContext: 0x165,
  NV_ReadPublic: 0x169,
  PolicyOR: 0x171,
  ReadPublic: 0x173,
  StartAuthSession: 0x176,
  GetCapability: 0x17a,
  PCR_Read: 0x17e,
} as const;

/** TPM_RH */
export const HIERARCHY = {
  owner: 0x40000001,
  null: 0x40000007,
  endorsement: 0x4000000b,
  platform: 0x4000000c,
} as const;

const NO_SESSIONS = 0x8001;
const SESSIONS = 0x8002;
const PASSWORD_SESSION = 0x40000009;
const CONTINUE_SESSION = 1;

/** The right to use one handle: a password, or a policy session that has been satisfied. */
export interface Authorization {
  session?: number;
  password?: Buffer;
  /** Whose password it is, for the error if it is wrong. */
  hierarchy?: "owner" | "endorsement";
}

export const EMPTY_PASSWORD: Authorization = {};

export interface Command {
  name: keyof typeof COMMAND;
  handles?: readonly number[];
  /** One for each of the leading handles that needs it. */
  authorizations?: readonly Authorization[];
  parameters?: ByteWriter;
  returnsHandle?: boolean;
}

export function encodeCommand(command: Command): Buffer {
  const { name, handles = [], authorizations, parameters } = command;
  const writer = new ByteWriter();
  for (const handle of handles) writer.u32(handle);
  if (authorizations) {
    const area = Buffer.concat(authorizations.map(encodeAuthorization));
    writer.u32(area.length).bytes(area);
  }
  const body = writer.bytes(parameters?.finish() ?? NO_BYTES).finish();
  const header = new ByteWriter().u16(authorizations ? SESSIONS : NO_SESSIONS);
  header.u32(HEADER_BYTES + body.length).u32(COMMAND[name]);
  return header.bytes(body).finish();
}

function encodeAuthorization({ session, password }: Authorization): Buffer {
  const writer = new ByteWriter().u32(session ?? PASSWORD_SESSION).sized(NO_BYTES);
  writer.u8(CONTINUE_SESSION).sized(password ?? NO_BYTES);
  return writer.finish();
}

export interface Response {
  /** TPM_RC. Zero is success. */
  code: number;
  /** The handle, if the command returns one, and then the parameters. */
  body: ByteReader;
}

export function parseResponse(command: Command, bytes: Buffer): Response {
  const what = `the response to TPM2_${command.name}`;
  const reader = new ByteReader(bytes, what);
  const tag = reader.u16("tag");
  if (tag !== SESSIONS && tag !== NO_SESSIONS) throw reader.malformed("it is not from a TPM 2.0");
  if (reader.u32("responseSize") !== bytes.length) throw reader.malformed("its size is wrong");
  const code = reader.u32("responseCode");
  if (code !== 0 || tag === NO_SESSIONS) return { code, body: reader };
  const handle = reader.take(command.returnsHandle ? 4 : 0, "handle");
  const parameters = reader.take(reader.u32("parameterSize"), "parameters");
  return { code, body: new ByteReader(Buffer.concat([handle, parameters]), what) };
}
