import { Counter, Gauge, type Registry } from "prom-client";
import type { WorkQueue } from "./work-queue.ts";
import type { World } from "./world.ts";

export interface Term {
  world: World;
  queues: Map<string, WorkQueue>;
}

/** `currentTerm` gives nothing on a replica that is not the leader. */
export function measureOperator(registry: Registry, currentTerm: () => Term | undefined) {
  const registers = [registry];
  new Gauge({
    name: "constellation_operator_leader",
    help: "1 on the replica that leads.",
    registers,
    collect() {
      this.set(Number(currentTerm() !== undefined));
    },
  });
  new Gauge({
    name: "constellation_operator_queue_depth",
    help: "Objects that wait to be reconciled.",
    labelNames: ["controller"],
    registers,
    collect() {
      this.reset();
      for (const [controller, { depth }] of currentTerm()?.queues ?? [])
        this.set({ controller }, depth);
    },
  });
  new Gauge({
    name: "constellation_state_disk_nodes_not_ready",
    help: "Selected nodes on which a StateDisk is not mounted.",
    labelNames: ["disk"],
    registers,
    collect() {
      this.reset();
      for (const { metadata, status } of currentTerm()?.world.disks.all() ?? []) {
        this.set({ disk: metadata.name }, (status.selectedNodes ?? 0) - (status.readyNodes ?? 0));
      }
    },
  });
  return new Counter({
    name: "constellation_operator_reconciles_total",
    help: "Reconciliations, by controller and result.",
    labelNames: ["controller", "result"],
    registers,
  });
}
