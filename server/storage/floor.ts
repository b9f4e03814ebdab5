// Where a replica's history begins. Rows below the floor are never read, whether or not they are deleted yet.
import { ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { MAX_REPLICAS } from '../../sdk/protocol/cluster.js';
import { decode, Writer } from '../../sdk/protocol/codec.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { Tip } from '../execution/ports.js';
import type { MetaTable } from './meta.js';

const KEY = 'floor';

/** The end of an executed order-batch. Height 0 is the start of an epoch. */
export interface Point {
  epoch: number;
  height: number;
}

export const comparePoints = (a: Point, b: Point): number => a.epoch - b.epoch || a.height - b.height;

/** Everything up to this batch and position is gone, but for what a replica needs to go on from there. */
export interface Floor extends Point, Tip {
  /** In the floor's epoch: the first decision that is kept, and by author the first log. */
  firstDecision: number;
  firstLogs: number[];
}

export const NO_FLOOR: Floor = {
  epoch: 0,
  height: 0,
  position: 0,
  chain: ZERO_HASH,
  timestamp: 0,
  firstDecision: 1,
  firstLogs: [],
};

/** Infinity if nothing of the epoch is left. */
export const firstDecisionIn = (floor: Floor, epoch: number): number =>
  epoch < floor.epoch ? Number.POSITIVE_INFINITY : epoch === floor.epoch ? floor.firstDecision : 1;

export const firstLogIn = (floor: Floor, epoch: number, author: number): number =>
  epoch < floor.epoch ? Number.POSITIVE_INFINITY : (epoch === floor.epoch && floor.firstLogs[author]) || 1;

export class PrunedError extends PhalanxError {
  /** The first position that is kept. */
  readonly oldest: number;

  /** `what` names the record, as in "position 7". */
  constructor(what: string, { position }: Pick<Floor, 'position'>) {
    super('pruned', `${what} is pruned: this replica's history begins at position ${position + 1}`);
    this.oldest = position + 1;
  }
}

export function floorIn(meta: Pick<MetaTable, 'get'>): Floor {
  const stored = meta.get(KEY);
  if (!stored) return NO_FLOOR;
  return decode(stored, (reader) => ({
    epoch: reader.u32(),
    height: reader.u64(),
    position: reader.u64(),
    chain: reader.hex(),
    timestamp: reader.u64(),
    firstDecision: reader.u64(),
    firstLogs: reader.list(MAX_REPLICAS, () => reader.u64()),
  }));
}

export function saveFloor(meta: MetaTable, floor: Floor): void {
  const writer = new Writer().u32(floor.epoch).u64(floor.height).u64(floor.position).hex(floor.chain);
  writer.u64(floor.timestamp).u64(floor.firstDecision);
  meta.set(KEY, writer.list(floor.firstLogs, (out, number) => out.u64(number)).finish());
}
