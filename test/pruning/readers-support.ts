import { randomBytes } from 'node:crypto';
import { expect } from 'vitest';
import { connect } from '../../sdk/index.js';
import { until } from '../support/basics.js';

export const KEEPS_ALL = {
  tuning: { snapshotStepBytes: 4096, listenSeconds: 0 },
  api: { drainMs: 0, waitMs: 100_000 },
};
export const PRUNES = { ...KEEPS_ALL, retention: { bytes: 1 } };

/** Orders requests until replicas 0 to 2 have pruned all that is committed now. Replica 3 may be in any state. */
export async function prunePast(net) {
  const services = net.nodes.slice(0, 3).map(({ service }) => service);
  const position = Math.max(...services.map((service) => service.position));
  const client = await connect({ cluster: net.cluster });
  try {
    await until(async () => {
      await client.submit(randomBytes(1024).toString('hex'));
      return services.every(({ store }) => store.floor.position > position + 2);
    });
  } finally {
    await client.close();
  }
}

export function expectPruned({ status, json }, oldest = expect.any(Number)) {
  expect({ status, json }).toMatchObject({ status: 410, json: { status: 410, code: 'pruned', oldest } });
}

export const keyed = (key, query = '') => ({ headers: { 'idempotency-key': key }, query });
