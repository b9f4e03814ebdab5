import { type Cluster, faultsTolerated, sealingOf } from '../../../sdk/protocol/cluster.js';
import type { Epoch } from '../../../sdk/protocol/epochs/epoch.js';
import { flagOf, LIMIT_NAMES } from '../flags/cluster.js';
import { formatColumns } from './terminal.js';

export const describeSize = (replicas: number): string =>
  `${replicas} replicas, of which ${faultsTolerated(replicas)} may be faulty`;

/** All that an operator agrees to by running a cluster file. */
export function describeCluster(cluster: Cluster & Partial<Epoch>): string {
  const { replicas, proposers = ['anyone'] } = cluster;
  const terms = [
    ['id', cluster.id],
    ...(cluster.epoch ? [['epoch', `${cluster.epoch}, ${cluster.epochId}`]] : []),
    ['replicas', `${replicas.length}, of which ${faultsTolerated(replicas.length)} may be faulty`],
    ['strategy', cluster.strategy],
    ['sealing', sealingOf(cluster)],
    ['certificates', cluster.certificates],
    ['application', cluster.application],
    ...LIMIT_NAMES.map((name) => [flagOf(name).slice(2), cluster.limits[name]]),
    ...proposers.map((proposer, index) => [index === 0 ? 'proposers' : '', proposer]),
  ];
  const members = replicas.map(({ name, key, api, peer }, place) => [
    cluster.numbers?.[place] ?? place,
    name ?? '-',
    key,
    api,
    peer,
  ]);
  return `${formatColumns(terms)}\n\n${formatColumns([['REPLICA', 'NAME', 'KEY', 'API', 'PEER'], ...members])}`;
}
