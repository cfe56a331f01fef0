import type { ActivationChallenge } from "../../attestation/evidence.ts";
import { ByteWriter, NO_BYTES } from "../../base/bytes.ts";
import { EMPTY_PASSWORD, HIERARCHY } from "../command.ts";
import { encodePcrSelections } from "../structures/pcr-selection.ts";
import type { Tpm } from "../tpm.ts";

/** TPMS_SENSITIVE_CREATE with no password and no data. */
const NOTHING_SENSITIVE = Buffer.alloc(4);

/** Derives a key from the endorsement seed. The same template always gives the same key. */
export async function createPrimary(
  tpm: Tpm,
  template: Buffer,
): Promise<{ handle: number; publicArea: Buffer }> {
  const outsideInfo = NO_BYTES;
  const creationPcrs = encodePcrSelections([]);
  const parameters = new ByteWriter().sized(NOTHING_SENSITIVE).sized(template);
  const response = await tpm.run({
    name: "CreatePrimary",
    handles: [HIERARCHY.endorsement],
    authorizations: [tpm.endorsement],
    parameters: parameters.sized(outsideInfo).bytes(creationPcrs),
    returnsHandle: true,
  });
  return { handle: response.u32("objectHandle"), publicArea: response.sized("outPublic") };
}

export async function readPublic(tpm: Tpm, handle: number): Promise<Buffer> {
  const response = await tpm.run({ name: "ReadPublic", handles: [handle] });
  return response.sized("outPublic");
}

export async function activateCredential(
  tpm: Tpm,
  handles: { attestationKey: number; endorsementKey: number; policySession: number },
  challenge: ActivationChallenge,
): Promise<Buffer> {
  const response = await tpm.run({
    name: "ActivateCredential",
    handles: [handles.attestationKey, handles.endorsementKey],
    authorizations: [EMPTY_PASSWORD, { session: handles.policySession }],
    parameters: new ByteWriter().sized(challenge.credential).sized(challenge.encryptedSeed),
  });
  return response.sized("certInfo");
}
