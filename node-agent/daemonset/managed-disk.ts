import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import type { DiskReport } from "../../lib/admission/node-record.ts";
import { asFailure, Failure } from "../../lib/base/failure.ts";
import type { Mutex } from "../../lib/base/mutex.ts";
import { printable } from "../../lib/base/text.ts";
import { Alarm, backoff } from "../../lib/base/wait.ts";
import type { StateDiskResource } from "../../lib/kubernetes/custom/state-disk.ts";
import { findDevice } from "../disk/find-device.ts";
import { type DiskEnvironment, StateDisk } from "../disk/state-disk.ts";
import { requestTicket } from "../join-client.ts";
import { Node } from "../node.ts";
import type { OpenSource } from "../root-of-trust.ts";
import type { Attester } from "./attester.ts";
import type { ClusterView } from "./cluster-view.ts";

const MAX_RETRY_MS = 30_000;
const GROWTH_INTERVAL_MS = 5000;

export interface DiskSurroundings extends DiskEnvironment {
  nodeName: string;
  view: Pick<ClusterView, "joinTarget">;
  attester: Pick<Attester, "outcome" | "attestSoon">;
  openSource: OpenSource;
  /** Two StateDisks may select one blank device. Only one of them may format it. */
  turnOn(device: string): Mutex;
}

/** One StateDisk on this node. It never unmounts or wipes: stopping leaves the disk as it is. */
export class ManagedDisk {
  readonly resource: StateDiskResource;
  readonly #around: DiskSurroundings;
  readonly #disk: StateDisk;
  readonly #node: Node;
  readonly #alarm = new Alarm();
  readonly #released = new AbortController();
  readonly #stop: AbortSignal;
  readonly #done: Promise<void>;
  #isReady = false;
  #problem: Failure | undefined;

  constructor(resource: StateDiskResource, around: DiskSurroundings) {
    this.resource = resource;
    this.#around = around;
    this.#stop = AbortSignal.any([around.stop, this.#released.signal]);
    const { nodeSelector: _, folders: __, ...settings } = resource.spec;
    const config = { ...settings, name: resource.metadata.name, binds: [] };
    this.#disk = new StateDisk(config, { ...around, stop: this.#stop });
    this.#node = new Node({
      name: around.nodeName,
      config: { role: "worker", runtimeFolder: around.runtimeFolder },
      disks: [this.#disk],
      openSource: around.openSource,
    });
    this.#done = this.#run();
  }

  trySoon(): void {
    this.#alarm.ring();
  }

  release(): Promise<void> {
    this.#released.abort();
    return this.#done;
  }

  report(): DiskReport {
    const { name, uuid, progress, notice } = this.#disk.status();
    const say = (reason: string, text: string) => ({
      name,
      // A blank disk's UUID is only a proposal.
      uuid: this.#disk.sighting?.token && uuid,
      ready: this.#isReady,
      reason,
      message: printable(text).slice(0, 1000),
    });
    if (progress) {
      return say("FORMATTING", `${progress.percent}% done, about ${progress.secondsLeft} s left`);
    }
    const problem = this.#node.isUnlocking ? undefined : (this.#problem ?? notice);
    if (problem) return say(problem.code, `${problem.message}. ${problem.next}`);
    if (!this.#isReady) return say("OPENING", "The disk is being opened.");
    return this.#around.volumes.areReal
      ? say("MOUNTED", `Mounted on ${this.resource.spec.mountPoint}.`)
      : { ...say("NOT_MAPPED", "Its key opens it, but --no-map maps nothing."), ready: false };
  }

  async #run(): Promise<void> {
    for (let failures = 0; !this.#isReady && !this.#stop.aborted; failures++) {
      const problem = await this.#bringUp().then(() => undefined, asFailure);
      if (this.#stop.aborted) return;
      this.#conclude(problem);
      if (problem) await this.#alarm.sleep(backoff(failures, MAX_RETRY_MS), this.#stop);
    }
    while (!this.#stop.aborted) {
      await this.#disk.followGrowth();
      await this.#alarm.sleep(GROWTH_INTERVAL_MS, this.#stop);
    }
  }

  #conclude(problem: Failure | undefined): void {
    const isNews = !problem || problem.message !== this.#problem?.message;
    this.#problem = problem;
    this.#isReady = !problem;
    if (!isNews) return;
    const { log, attester } = this.#around;
    const disk = this.resource.metadata.name;
    if (problem) log.warn({ disk, problem }, "A StateDisk is not ready");
    else log.info({ disk, uuid: this.#disk.sighting?.request.uuid }, "A StateDisk is ready");
    attester.attestSoon();
  }

  async #bringUp(): Promise<void> {
    const node = this.#node;
    // This look guards the mount point, whether or not a JoinService can be reached.
    const { path, open } = await this.#disk.look();
    if (open && path !== (await findDevice(this.resource.spec.device))) throw mappedBefore(path);
    await node.refresh();
    if (node.obstacle) throw node.obstacle;
    if (!node.ready.aborted) await this.#around.turnOn(path).run(() => this.#unlock());
    const { mountPoint, folders } = this.resource.spec;
    for (const folder of folders) await mkdir(join(mountPoint, folder), { recursive: true });
  }

  async #unlock(): Promise<void> {
    const { attester, view } = this.#around;
    const { source, misplacedDisk } = this.#node;
    const admission = attester.outcome;
    if (misplacedDisk) throw misplacedDisk;
    if (admission instanceof Failure) throw admission;
    if (!source) throw new Failure("TPM_UNAVAILABLE", "the TPM is not open", "Check the TPM.");
    const { endpoint, clusterPublicKey } = view.joinTarget();
    const request = { ...this.#node.request, ...admission };
    await this.#node.unlock(
      await requestTicket(endpoint, clusterPublicKey, source, request, this.#stop),
    );
  }
}

function mappedBefore(path: string): Failure {
  const message = `an earlier StateDisk of this name has ${path} mapped`;
  return new Failure(
    "DEVICE_BUSY",
    message,
    "Reboot the node, or give the StateDisk another name.",
  );
}
