import { Failure } from "../base/failure.ts";
import { type SigningKey, signingKeyFromSeed } from "./cluster-key.ts";
import * as derive from "./derive.ts";
import type { MasterSecret } from "./master-secret.ts";

/** What the holder of a master secret knows about its cluster. */
export interface Cluster {
  secret: MasterSecret;
  measurementSalt: Buffer;
  id: Buffer;
  signingKey: SigningKey;
}

/** What a state file says, in hex. A cluster that was taken over keeps its own salt. */
export interface RecordedValues {
  clusterID?: string;
  measurementSalt?: string;
}

export function clusterOf(secret: MasterSecret, recorded: RecordedValues = {}): Cluster {
  const measurementSalt = recorded.measurementSalt
    ? Buffer.from(recorded.measurementSalt, "hex")
    : derive.measurementSalt(secret);
  const id = derive.clusterId(secret, measurementSalt);
  if (recorded.clusterID) requireSameCluster(id, recorded.clusterID, "the state file");
  const signingKey = signingKeyFromSeed(derive.signingSeed(secret));
  return { secret, measurementSalt, id, signingKey };
}

export function requireSameCluster(id: Buffer, recordedId: string, where: string): void {
  const derivedId = id.toString("hex");
  if (derivedId === recordedId) return;
  throw new Failure(
    "MASTER_SECRET_MISMATCH",
    `wrong master secret: it gives cluster ID ${derivedId}, but ${where} has ${recordedId}`,
    "Use the master secret that this cluster was made with.",
  );
}
