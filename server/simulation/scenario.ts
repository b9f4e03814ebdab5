import { BEHAVIOURS } from './behaviours.js';
import type { LatencyMatrix } from './latency-matrix.js';

/** `search` must know the honest logs in advance, so no real replica can run it. */
export const REPLICA_ATTACKS = [...BEHAVIOURS, 'search'] as const;
/** The last two need no faulty replica. */
export const ATTACKS = [...REPLICA_ATTACKS, 'condorcet', 'ambush'] as const;
export type Attack = (typeof ATTACKS)[number];

export interface Scenario {
  name: string;
  replicas: number;
  /** Replicas 0 to faulty - 1 collude. It may be more than the cluster tolerates. */
  faulty: number;
  attacks: readonly Attack[];
  proposers: number;
  /** Honest commands in each run. */
  commands: number;
  /** Honest commands a second, all proposers together. */
  rate: number;
  /** Each replica closes a log, and an order-batch is decided, this often. */
  intervalMs: number;
  /** Each link has a fixed delay, uniform up to this, unless there is a matrix. */
  maxDelayMs: number;
  /** The mean of the exponential delay that each message adds. */
  jitterMs: number;
  /** The last replica's logs are agreed so many batches late. */
  lateBatches: number;
  /** A front-runner delays only its victims, and not what follows them. Real voters refuse such logs. */
  leavesGaps: boolean;
  /** Each proposer reaches one honest replica, which forwards its commands. Otherwise it sends to all. */
  curl: boolean;
  latencies?: LatencyMatrix | undefined;
}

export const LAN = { intervalMs: 50, maxDelayMs: 5, jitterMs: 2 } as const;
export const WAN = { intervalMs: 200, maxDelayMs: 100, jitterMs: 5 } as const;

export const DEFAULT_SCENARIO: Scenario = {
  name: '',
  replicas: 4,
  faulty: 1,
  attacks: ['reverse'],
  proposers: 16,
  commands: 1500,
  rate: 2000,
  lateBatches: 0,
  leavesGaps: false,
  curl: false,
  ...LAN,
};
