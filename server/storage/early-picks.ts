// Where the picks that were parked at a cut were made. Their commitments, in a later epoch, have the height 0.
import { fromHex } from '../../sdk/protocol/bytes.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { Database, Statement } from './database.js';

/** The order-batch after which the rule picked a command. */
export interface PickedAt {
  epoch: number;
  height: number;
}

export class EarlyPickTable {
  private readonly insertParked: Statement;
  private readonly selectLatest: Statement<PickedAt>;

  constructor(database: Database) {
    this.insertParked = database.prepare(
      'INSERT INTO early_picks SELECT proposer, sequence, ?, picked_at FROM parked WHERE picked_at > 0',
    );
    this.selectLatest = database.prepare(
      `SELECT epoch, height FROM early_picks WHERE proposer = ? AND sequence = ? AND epoch <= ?
       ORDER BY epoch DESC LIMIT 1`,
    );
  }

  /** Call as the epoch ends, while its parked picks still have their heights. */
  keepParked(epoch: number): void {
    this.insertParked.run(epoch);
  }

  /** The slot's last such pick, up to an epoch. */
  latest({ proposer, sequence }: Slot, upToEpoch: number): PickedAt | undefined {
    return this.selectLatest.get(fromHex(proposer), sequence, upToEpoch);
  }
}
