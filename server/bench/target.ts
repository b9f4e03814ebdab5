// The cluster that is measured, as seen through its API.

import { setTimeout as sleep } from 'node:timers/promises';
import { fetch } from 'undici';
import * as z from 'zod';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { routeUrl } from '../../sdk/protocol/route-url.js';

const PATIENCE_MS = 60_000;

export interface Usage {
  cpuSeconds: number;
  memoryBytes: number;
}

export class Target {
  /** The replicas that are running, by their places in the member list. */
  running: number[];

  /** After `signal`, every question fails at once. */
  constructor(
    readonly cluster: Cluster & { numbers?: number[] },
    protected readonly signal?: AbortSignal,
  ) {
    this.running = [...cluster.replicas.keys()];
  }

  async position(replica: number): Promise<number> {
    return z.object({ position: z.number() }).parse(JSON.parse(await this.read(replica, '/v1/status')))
      .position;
  }

  /** The chain's value at a position, once the replica is there. */
  async chainAt(replica: number, position: number): Promise<string> {
    await this.waitFor(
      `replica ${this.numberOf(replica)} to reach position ${position}`,
      async () => (await this.position(replica)) >= position,
    );
    return z
      .object({ chain: z.string() })
      .parse(JSON.parse(await this.read(replica, `/v1/commitments/${position}`))).chain;
  }

  async ready(replicas = this.running): Promise<void> {
    for (const replica of replicas) {
      await this.waitFor(`replica ${this.numberOf(replica)} to be ready`, () =>
        this.read(replica, '/readyz').then(
          () => true,
          () => false,
        ),
      );
    }
  }

  usage(): Promise<Usage[]> {
    const usageOf = async (replica: number): Promise<Usage> => {
      const metrics = await this.read(replica, '/metrics');
      const value = (name: string): number =>
        Number(new RegExp(`^${name}(?:{.*})? (\\S+)`, 'm').exec(metrics)?.[1]);
      return {
        cpuSeconds: value('process_cpu_seconds_total'),
        memoryBytes: value('process_resident_memory_bytes'),
      };
    };
    return Promise.all(this.running.map(usageOf));
  }

  /** The median time for a page of 100 commitments, from places spread over the history. */
  async pageMs(position: number): Promise<number> {
    const times: number[] = [];
    for (let i = 0; i < 21; i++) {
      const from = 1 + Math.floor((Math.max(0, position - 100) * i) / 21);
      const startMs = performance.now();
      await this.read(this.running[0] ?? 0, `/v1/commitments?from=${from}&limit=100`);
      times.push(performance.now() - startMs);
    }
    return Math.round(10 * (times.sort((a, b) => a - b)[10] as number)) / 10;
  }

  private numberOf(place: number): number {
    return this.cluster.numbers?.[place] ?? place;
  }

  private async read(replica: number, path: string): Promise<string> {
    const url = routeUrl(this.cluster.replicas[replica]?.api ?? '', path);
    const patience = AbortSignal.timeout(PATIENCE_MS);
    const signal = AbortSignal.any([patience, ...(this.signal ? [this.signal] : [])]);
    const response = await fetch(url, { signal }).catch((cause: unknown) => {
      throw new PhalanxError(
        'unreachable',
        `replica ${this.numberOf(replica)} does not answer ${patience.aborted ? 'in time ' : ''}at ${url}`,
        { cause },
      );
    });
    const text = await response.text();
    if (response.ok) return text;
    throw new PhalanxError('bench-failed', `${url} answered with status ${response.status}`);
  }

  private async waitFor(what: string, holds: () => Promise<boolean>): Promise<void> {
    for (const endMs = performance.now() + PATIENCE_MS; !(await holds()); await sleep(10)) {
      this.signal?.throwIfAborted();
      if (performance.now() > endMs) throw new PhalanxError('bench-failed', `gave up waiting for ${what}`);
    }
  }
}
