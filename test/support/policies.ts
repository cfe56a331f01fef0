import { randomUUID } from "node:crypto";
import { API_VERSION } from "../../lib/admission/policy.ts";

export const ZEROS = "00".repeat(32);

/** A policy as a user would write it. It pins PCR 4 to zeros, as on a TPM that has just started. */
export function policy({ name = "nodes", measurements = { 4: ZEROS }, ...spec } = {}) {
  return {
    apiVersion: API_VERSION,
    kind: "AttestationPolicy",
    metadata: { name },
    spec: { evidence: "tpm", measurementSets: [{ name: "current", measurements }], ...spec },
  };
}

export const trusting = ({ root, intermediate }) => ({
  roots: [root.toString()],
  intermediates: intermediate ? [intermediate.toString()] : [],
});

export const newDisk = (uuid = randomUUID()) => ({ uuid, finished: false });

export const usedDisk = (uuid = randomUUID(), pool = undefined) => ({
  uuid,
  finished: true,
  binding: pool ? { type: "pool", pool } : { type: "node" },
});

export const request = (fields = {}) => ({
  name: "worker-0",
  role: "worker",
  disks: [newDisk()],
  wantsSeed: false,
  ...fields,
});
