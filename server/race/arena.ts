// A local cluster with one front-runner, and the order that it produces.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fetch } from 'undici';
import * as z from 'zod';
import { type Commitment, connect } from '../../sdk/index.js';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { routeUrl } from '../../sdk/protocol/route-url.js';
import type { LocalCluster } from '../bench/local-cluster.js';
import { KEY_FILE, replicaFolderIn } from '../node/folder.js';
import { FAULTY } from './cases.js';

const PATIENCE_MS = 60_000;
const POLL_MS = 25;

const statusSchema = z.object({
  position: z.int(),
  pending: z.int(),
  peers: z.array(z.object({ connected: z.boolean() })),
});

export class Arena {
  /** How many members' keys the front-runner holds, its own included. None before the start. */
  keys = 0;

  constructor(
    private readonly local: LocalCluster,
    private readonly folder: string,
    private readonly signal: AbortSignal,
  ) {}

  get cluster(): Cluster {
    return this.local.cluster;
  }

  /** Starts the front-runner anew with so many keys, and the first time the others too. */
  async start(keys: number): Promise<void> {
    const { local, folder, signal } = this;
    const honest = local.running.filter((replica) => replica !== FAULTY);
    const leaked = honest
      .slice(0, keys - 1)
      .map((replica) => join(replicaFolderIn(folder, replica), KEY_FILE));
    const flags = ['--faulty', 'front-run', ...leaked.flatMap((file) => ['--leaked-keys', file])];
    await local.stop([FAULTY]);
    signal.throwIfAborted();
    await Promise.all([local.start([FAULTY], flags), local.start(this.keys === 0 ? honest : [])]);
    this.keys = keys;
  }

  /** Waits until all links are up and nothing is pending, the front-runner's late races included. Gives the position. */
  async settle(): Promise<number> {
    const { local, signal } = this;
    const statusAt = async (api: string): Promise<z.infer<typeof statusSchema>> => {
      const limit = AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)]);
      return statusSchema.parse(await (await fetch(routeUrl(api, '/v1/status'), { signal: limit })).json());
    };
    for (const endMs = performance.now() + PATIENCE_MS; performance.now() < endMs; await sleep(POLL_MS)) {
      const all = await Promise.all(local.cluster.replicas.map(({ api }) => statusAt(api)));
      const last = Math.max(...all.map(({ position }) => position));
      const isSettled = all.every(
        ({ position, pending, peers }) =>
          position === last && pending === 0 && peers.every(({ connected }) => connected),
      );
      if (isSettled) return last;
    }
    throw new PhalanxError('race-failed', `the cluster did not come to rest within ${PATIENCE_MS / 1000} s`);
  }

  /** Verified by the SDK. There must be one position or more. */
  async readOrder(from: number, through: number): Promise<Commitment[]> {
    const { local, signal } = this;
    const client = await connect({ cluster: local.cluster, signal });
    const order: Commitment[] = [];
    try {
      for await (const commitment of client.subscribe({ from, signal })) {
        order.push(commitment);
        if (commitment.position === through) break;
      }
    } finally {
      await client.close();
    }
    signal.throwIfAborted();
    return order;
  }
}
