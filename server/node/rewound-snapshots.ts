// Takes a store's state back to a snapshot, and finds out which later snapshots a replay from there bears out.
import { equalBytes, type Hex, NO_BYTES } from '../../sdk/protocol/bytes.js';
import { unlessDamaged } from '../context/damage.js';
import { proposerRow, type Row, SECTION, sequenceIn } from '../snapshots/format.js';
import type { Snapshot } from '../snapshots/snapshot.js';
import { keepOnlySnapshots, resetProposers, stateEntries } from '../storage/rewind.js';
import type { Store } from '../storage/store.js';
import { loadState, wholeSnapshots } from './starting-point.js';

function* mapped<From, To>(items: Iterable<From>, map: (item: From) => To): Generator<To> {
  for (const item of items) yield map(item);
}

function areSameRows(stored: Iterable<Row>, saved: Iterator<Row>): boolean {
  for (const { key, value } of stored) {
    const other = saved.next();
    if (other.done || !equalBytes(key, other.value.key) || !equalBytes(value, other.value.value))
      return false;
  }
  return saved.next().done === true;
}

export class RewoundSnapshots {
  private readonly all: Snapshot[];
  private readonly sound: Snapshot[] = [];

  constructor(
    private readonly store: Store,
    start: Snapshot | undefined,
  ) {
    this.all = wholeSnapshots(store.snapshots);
    loadState(store.applicationState, start);
    const proposers = mapped(start?.rows(SECTION.proposers) ?? [], (row) => ({
      proposer: row.key,
      sequence: sequenceIn(row),
    }));
    resetProposers(store, start?.header.position ?? 0, proposers);
  }

  /** Call at the start, and after each checkpoint. */
  reach(position: number, chain: Hex): void {
    const { store } = this;
    for (const snapshot of this.all) {
      if (snapshot.header.position !== position || snapshot.header.chain !== chain) continue;
      store.tally.fold(position);
      const proposers = mapped(store.tally.proposers(NO_BYTES), ({ proposer, sequence }) =>
        proposerRow(proposer, sequence),
      );
      const holds = (): boolean =>
        areSameRows(proposers, snapshot.rows(SECTION.proposers)) &&
        areSameRows(stateEntries(store), snapshot.rows(SECTION.state));
      if (unlessDamaged(holds)) this.sound.push(snapshot);
    }
  }

  /** Drops the others, and any scan or join. Returns the positions of the whole ones among them. */
  finish(): number[] {
    keepOnlySnapshots(
      this.store,
      this.sound.map(({ id }) => id),
    );
    return this.all.filter((snapshot) => !this.sound.includes(snapshot)).map(({ header }) => header.position);
  }
}
