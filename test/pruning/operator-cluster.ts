// A cluster that prunes as soon as it can, and ways to give it a history.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { scratchFolder, until } from '../support/basics.js';

export const KEEPING = { tuning: { listenSeconds: 0, snapshotStepBytes: 4096 } };
export const PRUNING = { ...KEEPING, retention: { bytes: 1 } };

export const post = async (url, request, query = '') =>
  (
    await fetch(`${url}/v1/requests?encoding=utf8${query}`, { method: 'POST', body: JSON.stringify(request) })
  ).json();

export const put = (key, value = 'v') => ({ op: 'put', key, value });

export const floorOf = (net, replica) => net.nodes[replica].service.store.floor.position;

/** Orders requests until a condition holds. */
export async function orderUntil(net, holds, request = (i) => put(`k${i % 5}`)) {
  for (let i = 0; i < 600; i++) {
    const { position } = await post(net.urls[0], request(i));
    if (holds(position)) return position;
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
  throw new Error(`still false: ${holds}`);
}

/** Waits until the running replicas have a receipt for a position, and have nothing left to scan or to prune. */
export const settle = (net, position) =>
  until(() =>
    net.nodes.filter(Boolean).every(({ service }) => {
      const { shelf } = service.core.snapshots;
      const isPruning = service.core.options.retention.bytes !== undefined;
      return (
        service.receiptPosition >= position &&
        !shelf.scan &&
        shelf.held.every(({ stage }) => stage === 'kept') &&
        (!isPruning || service.store.floor.position === (shelf.limit?.position ?? 0))
      );
    }),
  );

export function inDatabase(path, use) {
  const database = new Sqlite(path);
  try {
    return typeof use === 'string' ? void database.exec(use) : use(database);
  } finally {
    database.close();
  }
}

/** Of a stopped replica, for the running test. */
export function copyOfReplica(net, replica) {
  const directory = scratchFolder();
  const folder = join(directory, 'replica');
  cpSync(net.folder(replica), folder, { recursive: true });
  cpSync(net.clusterFile, join(directory, 'cluster.json'));
  return { directory, folder, database: join(folder, 'replica.db') };
}
