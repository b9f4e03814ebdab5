// One replica's tables, and the transaction that every turn writes into.

import { type Hex, toHex } from '../../sdk/protocol/bytes.js';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { ApplicationStateTable } from './application-state.js';
import { BodyTable } from './bodies.js';
import { CheckpointTable } from './checkpoints.js';
import { CommitmentTable } from './commitments.js';
import { ConflictTable } from './conflicts.js';
import { ConsensusTables } from './consensus.js';
import { type Database, explainStorageError, openDatabase, type Statement } from './database.js';
import { EvidenceTable } from './evidence.js';
import { Integrity } from './integrity.js';
import { type Lock, lockDatabase } from './lock.js';
import { LogTable } from './logs.js';
import { MetaTable } from './meta.js';
import type { Records } from './records.js';
import { RuleTables } from './rule-state.js';
import { Summaries } from './summaries.js';

export const IN_MEMORY = ':memory:';

export interface Owner {
  clusterId: Hex;
  replica: number;
  /** With it, logs, decisions and signatures are checked too as they are read. */
  cluster?: Cluster;
}

export class Store implements Records {
  readonly integrity: Integrity;
  readonly meta: MetaTable;
  readonly bodies: BodyTable;
  readonly logs: LogTable;
  readonly consensus: ConsensusTables;
  readonly rule: RuleTables;
  readonly commitments: CommitmentTable;
  readonly checkpoints: CheckpointTable;
  readonly conflicts: ConflictTable;
  readonly applicationState: ApplicationStateTable;
  readonly evidence: EvidenceTable;
  readonly summaries: Summaries;
  private readonly beginStatement: Statement;
  private readonly commitStatement: Statement;

  /** Refuses a database that is in use, from a newer version, or another replica's. */
  static open(path: string, owner: Owner): Store {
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
    owner: Owner,
  ) {
    const integrity = new Integrity(owner.clusterId, owner.cluster);
    this.integrity = integrity;
    this.meta = new MetaTable(database);
    this.bodies = new BodyTable(database, integrity);
    this.logs = new LogTable(database, integrity);
    this.consensus = new ConsensusTables(database, integrity);
    this.rule = new RuleTables(database);
    this.commitments = new CommitmentTable(database, integrity);
    this.checkpoints = new CheckpointTable(database, integrity);
    this.conflicts = new ConflictTable(database);
    this.applicationState = new ApplicationStateTable(database);
    this.evidence = new EvidenceTable(database);
    this.summaries = new Summaries(database, integrity);
    this.beginStatement = database.prepare('BEGIN');
    this.commitStatement = database.prepare('COMMIT');
    this.claim(owner);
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
  }

  /** What was not synced is lost, as in a crash. */
  close(): void {
    this.database.close();
    this.lock?.close();
  }

  private claim({ clusterId, replica }: Owner): void {
    const stored = this.meta.get('owner');
    const path = this.database.name;
    const remedy =
      'Check the database, key and cluster file that the settings name. Leave this database as it is: another replica may need it.';
    if (!stored) {
      this.meta.set('owner', Buffer.concat([Buffer.from(clusterId, 'hex'), Buffer.of(replica)]));
    } else if (toHex(stored, 0, 32) !== clusterId) {
      const message = `${path} belongs to cluster ${toHex(stored, 0, 32)}, and the cluster file is of ${clusterId}`;
      throw new PhalanxError('wrong-cluster', message, { remedy });
    } else if (stored[32] !== replica) {
      const message = `${path} belongs to replica ${stored[32]}, and the key is that of replica ${replica}`;
      throw new PhalanxError('wrong-replica', message, { remedy });
    }
  }
}
