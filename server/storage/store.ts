// One replica's tables, and the transaction that every turn writes into.

import { decode, Writer } from '../../sdk/protocol/codec.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { AbandonedPickTable } from './abandoned-picks.js';
import { ApplicationStateTable } from './application-state.js';
import { BodyTable } from './bodies.js';
import { CheckpointTable } from './checkpoints.js';
import { CommitmentTable } from './commitments.js';
import { ConflictTable } from './conflicts.js';
import { ConsensusTables } from './consensus.js';
import { type Database, explainStorageError, openDatabase, type Statement } from './database.js';
import { EarlyPickTable } from './early-picks.js';
import { EvidenceTable } from './evidence.js';
import { type Floor, floorIn, saveFloor } from './floor.js';
import { Integrity } from './integrity.js';
import { LinkTable } from './links.js';
import { type Lock, lockDatabase } from './lock.js';
import { LogTable } from './logs.js';
import { MetaTable } from './meta.js';
import { claim, type Owner } from './owner.js';
import { PlanTable } from './plans.js';
import type { Records } from './records.js';
import { RuleTables } from './rule-state.js';
import { SnapshotTables } from './snapshots.js';
import { Staging } from './staging.js';
import { Summaries } from './summaries.js';
import { Sweeper } from './sweeper.js';
import { Tally } from './tally.js';

export const IN_MEMORY = ':memory:';

const EPOCH_KEY = 'epoch';
const CACHED_EPOCHS = 8;

/** The epoch that a database is executing. */
export function epochIn(meta: MetaTable): number {
  const stored = meta.get(EPOCH_KEY);
  return stored ? decode(stored, (reader) => reader.u32()) : 0;
}

/** The tables that start empty in each epoch. */
export interface EpochTables {
  logs: LogTable;
  consensus: ConsensusTables;
  rule: RuleTables;
  conflicts: ConflictTable;
}

export interface Opening extends Owner {
  /** With them, logs, decisions and signatures are checked too as they are read. The stored links are added. */
  epochs?: Epochs;
}

export class Store implements Records {
  readonly integrity: Integrity;
  readonly meta: MetaTable;
  readonly bodies: BodyTable;
  readonly commitments: CommitmentTable;
  readonly checkpoints: CheckpointTable;
  readonly applicationState: ApplicationStateTable;
  readonly evidence: EvidenceTable;
  readonly summaries: Summaries;
  readonly earlyPicks: EarlyPickTable;
  readonly links: LinkTable;
  readonly abandonedPicks: AbandonedPickTable;
  readonly plans: PlanTable;
  readonly snapshots: SnapshotTables;
  readonly staging: Staging;
  readonly tally: Tally;
  readonly sweeper: Sweeper;
  /** The epoch that is being executed. */
  epoch = 0;
  private current: EpochTables;
  private readonly others = new Map<number, EpochTables>();
  private readonly beginStatement: Statement;
  private readonly commitStatement: Statement;

  /** Refuses a database that is in use, from a newer version, or another replica's. */
  static open(path: string, owner: Opening): Store {
    let lock: Lock | undefined;
    let database: Database | undefined;
    try {
      lock = path === IN_MEMORY ? undefined : lockDatabase(path);
      database = openDatabase(path);
      return new Store(database, lock, owner);
    } catch (error) {
      database?.close();
      lock?.close();
      throw explainStorageError(error, path);
    }
  }

  private constructor(
    readonly database: Database,
    private readonly lock: Lock | undefined,
    owner: Opening,
  ) {
    const integrity = new Integrity(owner.clusterId, owner.epochs);
    this.integrity = integrity;
    this.meta = new MetaTable(database);
    this.bodies = new BodyTable(database, integrity);
    this.commitments = new CommitmentTable(database, integrity);
    this.checkpoints = new CheckpointTable(database, integrity);
    this.applicationState = new ApplicationStateTable(database);
    this.evidence = new EvidenceTable(database);
    this.summaries = new Summaries(database, integrity);
    this.earlyPicks = new EarlyPickTable(database);
    this.beginStatement = database.prepare('BEGIN');
    this.commitStatement = database.prepare('COMMIT');
    this.links = new LinkTable(database, integrity);
    this.abandonedPicks = new AbandonedPickTable(database);
    this.plans = new PlanTable(database);
    this.snapshots = new SnapshotTables(database, integrity);
    this.staging = new Staging(database);
    this.tally = new Tally(database);
    this.sweeper = new Sweeper(database, this.tally);
    claim(this.meta, owner, database.name);
    if (owner.epochs) this.links.load(owner.epochs);
    this.current = this.readPlace();
  }

  get floor(): Floor {
    return this.integrity.floor;
  }

  raiseFloor(floor: Floor): void {
    saveFloor(this.meta, floor);
    this.integrity.floor = floor;
  }

  get logs(): LogTable {
    return this.current.logs;
  }

  get consensus(): ConsensusTables {
    return this.current.consensus;
  }

  get rule(): RuleTables {
    return this.current.rule;
  }

  get conflicts(): ConflictTable {
    return this.current.conflicts;
  }

  tablesOf(epoch: number): EpochTables {
    const { database, integrity, others } = this;
    const tables = others.get(epoch) ?? {
      logs: new LogTable(database, integrity, epoch),
      consensus: new ConsensusTables(database, integrity, epoch),
      rule: new RuleTables(database, epoch),
      conflicts: new ConflictTable(database, epoch),
    };
    if (others.size >= CACHED_EPOCHS && !others.has(epoch)) others.clear();
    others.set(epoch, tables);
    return tables;
  }

  /** Of every epoch. */
  conflictCount(): number {
    return this.database.prepare('SELECT count(*) FROM conflicts').pluck().get() as number;
  }

  /** From now on `logs`, `consensus`, `rule` and `conflicts` are those of a later epoch. */
  enter(epoch: number): void {
    this.meta.set(EPOCH_KEY, new Writer().u32(epoch).finish());
    // Heights start again, so 0 stands for any height of an earlier epoch.
    this.database.exec('DELETE FROM engine_state; UPDATE parked SET picked_at = 0');
    this.tally.forgetOldWeight();
    this.current = this.readPlace();
  }

  private readPlace(): EpochTables {
    this.integrity.floor = this.integrity.checked('the start of the history', () => floorIn(this.meta));
    this.epoch = epochIn(this.meta);
    return this.tablesOf(this.epoch);
  }

  /** Opens a transaction, unless one is still open from a turn that sent nothing. */
  begin(): void {
    if (!this.database.inTransaction) this.beginStatement.run();
  }

  /** Makes everything since `begin` durable. It touches no disk if nothing was written. */
  sync(): void {
    this.commitStatement.run();
  }

  /** Drops everything since `begin`. */
  rollBack(): void {
    if (this.database.inTransaction) this.database.exec('ROLLBACK');
    this.current = this.readPlace();
  }

  /** What was not synced is lost, as in a crash. */
  close(): void {
    this.database.close();
    this.lock?.close();
  }
}
