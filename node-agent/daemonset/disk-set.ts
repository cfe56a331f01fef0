import type { DiskReport } from "../../lib/admission/node-record.ts";
import { MAX_DISKS } from "../../lib/admission/ticket.ts";
import type { StateDiskResource } from "../../lib/kubernetes/custom/state-disk.ts";
import { isInside } from "../config.ts";
import { type DiskSurroundings, ManagedDisk } from "./managed-disk.ts";

/** The StateDisks that select this node. */
export class DiskSet {
  readonly #around: DiskSurroundings;
  readonly #mountRoots: string[];
  readonly #managed = new Map<string, ManagedDisk>();
  #refused: DiskReport[] = [];

  constructor(around: DiskSurroundings, mountRoots: string[]) {
    this.#around = around;
    this.#mountRoots = mountRoots;
  }

  reports(): DiskReport[] {
    const reports = [...this.#managed.values()].map((disk) => disk.report());
    return [...reports, ...this.#refused].toSorted((a, b) => (a.name < b.name ? -1 : 1));
  }

  trySoon(): void {
    for (const disk of this.#managed.values()) disk.trySoon();
  }

  /** Of two that overlap, one in use stays. Otherwise neither is mounted: either may be the wrong one. */
  async follow(selected: StateDiskResource[]): Promise<void> {
    const wanted = new Map<string, StateDiskResource>();
    const refused: DiskReport[] = [];
    for (const resource of selected.slice(0, MAX_DISKS)) {
      const isInUse = this.#managed.has(versionOf(resource));
      const rivals = isInUse ? [] : selected.filter((other) => other !== resource);
      const message = objectionTo(resource, rivals, this.#mountRoots);
      const { name } = resource.metadata;
      if (message) refused.push({ name, ready: false, reason: "MOUNT_POINT_REFUSED", message });
      else wanted.set(versionOf(resource), resource);
    }
    const outdated = [...this.#managed].filter(([version]) => !wanted.has(version));
    await Promise.all(outdated.map(([, disk]) => disk.release()));
    for (const [version] of outdated) this.#managed.delete(version);

    if (refused.length !== this.#refused.length) this.#around.attester.attestSoon();
    this.#refused = refused;
    for (const [version, resource] of wanted) {
      if (!this.#managed.has(version))
        this.#managed.set(version, new ManagedDisk(resource, this.#around));
    }
  }
}

/** A changed selector is no reason to start a disk over. */
function versionOf({ metadata, spec }: StateDiskResource): string {
  return JSON.stringify([metadata.uid, { ...spec, nodeSelector: undefined }]);
}

function objectionTo({ spec }: StateDiskResource, rivals: StateDiskResource[], roots: string[]) {
  const path = spec.mountPoint;
  if (!roots.some((root) => isInside(path, root))) {
    return `${path} is not below ${roots.join(" or ")}. Choose another, or change agent.mountRoots.`;
  }
  const overlaps = (other: string) =>
    other === path || isInside(path, other) || isInside(other, path);
  const rival = rivals.find((other) => overlaps(other.spec.mountPoint));
  return rival && `${path} overlaps the mount point of ${rival.metadata.name}. Choose another.`;
}
