// Where the replicas and the victims are: the links of the log model, as delays for real sockets.
import type { LatencyMatrix } from '../simulation/latency-matrix.js';
import { Network } from '../simulation/network.js';
import { Random } from '../simulation/random.js';
import { DEFAULT_SCENARIO, LAN, WAN } from '../simulation/scenario.js';

export const NETWORKS = { lan: LAN, wan: WAN };
export type NetworkName = keyof typeof NETWORKS;

/** One-way, by sender and then by receiving replica. */
export interface Delays {
  replicasMs: number[][];
  clientsMs: number[][];
}

export function drawDelays(
  network: NetworkName | LatencyMatrix,
  { replicas, clients, seed }: Record<'replicas' | 'clients' | 'seed', number>,
): Delays {
  const links = typeof network === 'string' ? NETWORKS[network] : { latencies: network };
  const drawn = new Network({ ...DEFAULT_SCENARIO, ...links, replicas }, new Random(seed));
  // Timers count whole milliseconds.
  return {
    replicasMs: Array.from({ length: replicas }, (_, from) => drawn.beside(from).delaysMs.map(Math.round)),
    clientsMs: Array.from({ length: clients }, () => drawn.client().delaysMs.map(Math.round)),
  };
}
