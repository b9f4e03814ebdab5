// Drives a cluster through the SDK. A request counts when the SDK has f+1 matching signed replies for it.
import { randomFillSync } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from '../../sdk/index.js';

/** Every request starts with its serial number, and is random after that. */
export const SERIAL_BYTES = 6;

export const serialOf = (request: Uint8Array): number =>
  Buffer.from(request.buffer, request.byteOffset, SERIAL_BYTES).readUIntBE(0, SERIAL_BYTES);

/** What was answered while a phase was measured. */
export interface Phase {
  requestsPerSecond: number;
  p50Ms: number;
  p99Ms: number;
  requests: number;
}

export class Load {
  sent = 0;
  answered = 0;
  /** The serial numbers of the requests that failed. */
  readonly failed = new Set<number>();
  firstError: unknown;
  private latenciesMs: number[] = [];
  /** The SDK copies what it is given, so one buffer serves every batch. */
  private readonly scratch: Buffer;
  private readonly requests: Buffer[];

  constructor(
    private readonly clients: readonly Client[],
    private readonly batch: number,
    requestBytes: number,
    private readonly signal: AbortSignal,
  ) {
    this.scratch = Buffer.alloc(batch * requestBytes);
    this.requests = Array.from({ length: batch }, (_, i) =>
      this.scratch.subarray(i * requestBytes, (i + 1) * requestBytes),
    );
  }

  /** Each proposer keeps so many commands in flight, until `done`. */
  async saturate(inFlight: number, done: () => boolean): Promise<void> {
    const keepBusy = async (client: Client): Promise<void> => {
      while (!done() && !this.signal.aborted && this.failed.size === 0)
        await this.send(client, performance.now());
    };
    await Promise.all(
      this.clients.flatMap((client) => Array.from({ length: inFlight }, () => keepBusy(client))),
    );
  }

  /** Sends on a fixed schedule, whatever the answers do, so that queueing shows in the latency. */
  async pace(requestsPerSecond: number, done: () => boolean): Promise<void> {
    const gapMs = (1000 * this.batch) / requestsPerSecond;
    const startMs = performance.now();
    for (let count = 0; !done() && !this.signal.aborted; ) {
      for (const nowMs = performance.now(); startMs + count * gapMs <= nowMs; count++) {
        void this.send(this.clients[count % this.clients.length] as Client, startMs + count * gapMs);
      }
      await sleep(Math.min(100, startMs + count * gapMs - performance.now()));
    }
    while (this.answered + this.failed.size < this.sent && !this.signal.aborted) await sleep(10);
  }

  /** Measures the answers of the next seconds. */
  async observe(seconds: number): Promise<Phase> {
    this.latenciesMs = [];
    const [before, startMs] = [this.answered, performance.now()];
    await sleep(seconds * 1000, undefined, { signal: this.signal });
    const requests = this.answered - before;
    const sorted = Float64Array.from(this.latenciesMs).sort();
    const percentile = (share: number): number =>
      Math.round(10 * (sorted[Math.floor(sorted.length * share)] ?? Number.NaN)) / 10;
    const requestsPerSecond = Math.round((1000 * requests) / (performance.now() - startMs));
    return { requestsPerSecond, p50Ms: percentile(0.5), p99Ms: percentile(0.99), requests };
  }

  /** The requests of a command share their handlers, as whatever waits costs the collector time. */
  private async send(client: Client, dueMs: number): Promise<void> {
    randomFillSync(this.scratch);
    const firstSerial = this.sent;
    const answers = this.requests.map((request) => {
      request.writeUIntBE(this.sent++, 0, SERIAL_BYTES);
      return client.submit(request);
    });
    let failures = 0;
    await new Promise<void>((resolve) => {
      let left = answers.length;
      const answered = (): void => {
        this.answered++;
        if (--left === 0) resolve();
      };
      const failed = (error: unknown): void => {
        failures++;
        this.firstError ??= error;
        if (--left === 0) resolve();
      };
      for (const answer of answers) answer.then(answered, failed);
    });
    this.latenciesMs.push(performance.now() - dueMs);
    if (failures === 0) return;
    for (const [index, { status }] of (await Promise.allSettled(answers)).entries())
      if (status === 'rejected') this.failed.add(firstSerial + index);
  }
}
