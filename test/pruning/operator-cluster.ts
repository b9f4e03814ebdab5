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

/**
 * Orders until the running replicas hold the same snapshots, and have nothing left to scan or to prune. Returns the
 * last position. A replica that is still scanning skips a snapshot, so they may differ for a while.
 */
export async function settle(net) {
  const services = net.nodes.flatMap((node) => node?.service ?? []);
  const namesOf = ({ snapshots }) => snapshots.map(({ name }) => name.manifest).join();
  const isPruned = ({ core, store, snapshots }) =>
    snapshots.every(({ stage }) => stage === 'kept') &&
    (!core.options.retention.bytes || store.floor.position === core.snapshots.shelf.limit?.position);
  for (let i = 0; i < 100; i++) {
    const { position } = await post(net.urls[0], put('settle'), '&sealed=true');
    await until(() =>
      services.every(
        ({ core, receiptPosition }) => receiptPosition >= position && !core.snapshots.shelf.scan,
      ),
    );
    const isSettled = () => services.every((one) => namesOf(one) === namesOf(services[0]) && isPruned(one));
    if (await until(isSettled, 600).catch(() => false)) return position;
  }
  throw new Error('the replicas never held the same snapshots');
}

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
