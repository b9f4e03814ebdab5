// Runs clients' work in short slices between the replica's turns, and charges each job to its client by the time taken.
import { Allowance } from '../../context/allowance.js';
import { Rotation } from './rotation.js';

/** A slice ends with the job that passes this. Ordering a command takes about ten turns, and each may wait for one. */
export const SLICE_MS = 2;
/** A job that has waited longer is told so, and should refuse. So is one that would have to. */
export const MAX_WAIT_MS = 2000;
/** A longer slice may be a stall of the whole process, which must not shut a queue for minutes. */
const LONGEST_CHARGE_MS = 1000;

/** Time is shared equally among addresses, and an address's part among its connections. */
export interface Client {
  readonly address: string;
  readonly connection: object;
}

/** It must not throw. The promises and stream events that it sets off at once are charged with it. */
export type Job = (isLate: boolean) => void;

export interface QueueLimit {
  /** The part of the replica's time that all jobs together may take, after a burst. */
  share: number;
  burstMs: number;
  /** What part of a slice counts toward that. All of it, unless given. */
  countedMs?(sliceMs: number): number;
}

interface Address {
  connections: Rotation<object>;
  jobs: Map<object, { job: Job; sinceMs: number }[]>;
}

const afterTicks = (): Promise<void> => new Promise((resolve) => process.nextTick(resolve));

export class FairQueue {
  private readonly addresses = new Map<string, Address>();
  private readonly rotation = new Rotation<string>();
  private readonly allowance: Allowance | undefined;
  private isAwake = false;
  private waitingSinceMs = 0;

  constructor(
    private readonly limit?: QueueLimit,
    /** By how long the jobs have been kept waiting by other work. */
    private readonly sliceMs = (_waitedMs: number): number => SLICE_MS,
  ) {
    this.allowance = limit && new Allowance(limit.share, limit.burstMs);
  }

  /** One connection's jobs run in order. The caller bounds how many it has waiting. */
  push({ address, connection }: Client, job: Job): void {
    const sinceMs = performance.now();
    const group = this.addresses.get(address) ?? { connections: new Rotation<object>(), jobs: new Map() };
    this.addresses.set(address, group);
    if (!group.jobs.get(connection)?.push({ job, sinceMs })) group.jobs.set(connection, [{ job, sinceMs }]);
    group.connections.join(connection);
    this.rotation.join(address);
    if (this.isAwake) return;
    this.isAwake = true;
    this.waitingSinceMs = sinceMs;
    this.wake();
  }

  get hasJobs(): boolean {
    return !this.rotation.isEmpty;
  }

  /** Whether a job would be late for certain. */
  get isOverdrawn(): boolean {
    return this.restMs > MAX_WAIT_MS;
  }

  /** Resolves in a job. */
  turnOf(client: Client): Promise<void> {
    return new Promise((resolve) => this.push(client, () => resolve()));
  }

  private get restMs(): number {
    return this.allowance?.waitMs(performance.now()) ?? 0;
  }

  private wake(): void {
    const { restMs } = this;
    if (restMs >= 1) setTimeout(() => void this.runSlice(), restMs).unref();
    else setImmediate(() => void this.runSlice());
  }

  private async runSlice(): Promise<void> {
    const startMs = performance.now();
    const endMs = startMs + this.sliceMs(startMs - this.waitingSinceMs);
    let nowMs = startMs;
    while (!this.rotation.isEmpty && nowMs < endMs) {
      const address = this.rotation.next() as string;
      const { connections, jobs } = this.addresses.get(address) as Address;
      const connection = connections.next() as object;
      const waiting = jobs.get(connection) ?? [];
      const next = waiting.shift();
      next?.job(nowMs - next.sinceMs > MAX_WAIT_MS);
      // Twice, since ticks and promises set each other off.
      await afterTicks();
      await afterTicks();
      const spentMs = performance.now() - nowMs;
      nowMs += spentMs;
      if (waiting.length === 0) jobs.delete(connection);
      if (jobs.size === 0) this.addresses.delete(address);
      connections.charge(connection, spentMs, waiting.length > 0);
      this.rotation.charge(address, spentMs, jobs.size > 0);
    }
    const sliceMs = Math.min(nowMs - startMs, LONGEST_CHARGE_MS);
    this.allowance?.spend(this.limit?.countedMs?.(sliceMs) ?? sliceMs, nowMs);
    this.waitingSinceMs = nowMs;
    this.isAwake = !this.rotation.isEmpty;
    // One round of the event loop is left free, so that what peers sent meanwhile gets its turn first.
    if (this.isAwake) setImmediate(() => this.wake());
  }
}
