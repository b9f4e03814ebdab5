// An epoch: a stretch of positions with one set of members and terms.
import type { Hex } from '../bytes.js';
import type { Cluster } from '../cluster.js';

/** `id` is the cluster id, which never changes. */
export interface Epoch extends Cluster {
  /** Counts from 0. */
  epoch: number;
  /** What votes and timeouts sign, so that no signature of one epoch holds in another. */
  epochId: Hex;
  /** The last position of the epoch before. */
  after: number;
  /** By place in `replicas`, each key's number for life. */
  numbers: number[];
  previous?: Epoch;
  /** Set if it began after a disaster, with the chain value of position `after`. */
  restart?: { chain: Hex };
}

export type Verify = (publicKey: Hex, message: Uint8Array, signature: Uint8Array) => boolean;

export const firstEpoch = (cluster: Cluster): Epoch => ({
  ...cluster,
  epoch: 0,
  epochId: cluster.id,
  after: 0,
  numbers: cluster.replicas.map((_, place) => place),
});

/** The key with this number, if it is a member in the epoch. */
export const keyOf = ({ replicas, numbers }: Epoch, number: number): Hex | undefined =>
  replicas[numbers.indexOf(number)]?.key;

/** A key's place in the member list, or -1. */
export const placeOf = ({ replicas }: Pick<Cluster, 'replicas'>, key: Hex): number =>
  replicas.findIndex((member) => member.key === key);
