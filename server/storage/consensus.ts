import type { Decision, EngineStore } from '../consensus/engine.js';
import { readDecision } from '../consensus/hotstuff/block.js';
import type { Database, Statement } from './database.js';
import { heightBase, inEpoch, OWN_HEIGHT } from './epoch-keys.js';
import { comparePoints, firstDecisionIn } from './floor.js';
import { type Integrity, untilBytes } from './integrity.js';

export class ConsensusTables implements EngineStore {
  private readonly selectState: Statement<[string, Uint8Array]>;
  private readonly upsertState: Statement;
  private readonly deleteState: Statement;
  private readonly insertDecision: Statement;
  private readonly selectHeight: Statement<{ height: number | null }>;
  private readonly selectPage: Statement<Decision>;
  private readonly selectAt: Statement<Decision>;
  private readonly selectNext: Statement<Decision>;

  constructor(
    database: Database,
    private readonly integrity: Integrity,
    private readonly epoch = 0,
  ) {
    const [base, end] = [heightBase(epoch), heightBase(epoch + 1)];
    const select = `SELECT ${OWN_HEIGHT} AS height, payload, proof FROM decisions d WHERE`;
    this.selectState = database
      .prepare<unknown[], [string, Uint8Array]>('SELECT key, value FROM engine_state')
      .raw();
    this.upsertState = database.prepare(
      'INSERT INTO engine_state VALUES (?, ?) ON CONFLICT DO UPDATE SET value = excluded.value',
    );
    this.deleteState = database.prepare('DELETE FROM engine_state WHERE key = ?');
    this.insertDecision = database.prepare(
      `INSERT INTO decisions VALUES (${base} + CAST(? AS INTEGER), ?, ?)`,
    );
    this.selectHeight = database.prepare(
      `SELECT ${OWN_HEIGHT} AS height FROM decisions d WHERE d.height > ${base} AND d.height < ${end} ORDER BY d.height DESC LIMIT 1`,
    );
    const from = `d.height >= ${base} + CAST(? AS INTEGER) AND d.height < ${end}`;
    this.selectPage = database.prepare(`${select} ${from} ORDER BY d.height LIMIT ?`);
    this.selectAt = database.prepare(`${select} d.height = ${base} + CAST(? AS INTEGER)`);
    this.selectNext = database.prepare(`${select} ${from} AND length(payload) > 0 ORDER BY d.height LIMIT 1`);
  }

  entries(): [string, Uint8Array][] {
    return this.selectState.all();
  }

  put(key: string, value: Uint8Array): void {
    this.upsertState.run(key, value);
  }

  delete(key: string): void {
    this.deleteState.run(key);
  }

  addDecision({ height, payload, proof }: Decision): void {
    this.insertDecision.run(height, payload, proof);
  }

  decidedHeight(): number {
    return this.selectHeight.get()?.height ?? 0;
  }

  /** Empty if the first is pruned. */
  decisions(from: number, limit: number, maxBytes: number): Decision[] {
    if (Math.max(1, from) < firstDecisionIn(this.integrity.floor, this.epoch)) return [];
    return this.integrity.page(
      (index) => `decision ${Math.max(1, from) + index}${inEpoch(this.epoch)}`,
      () => this.selectPage.iterate(from, limit),
      (decision) => this.isSound(decision) && decision,
      untilBytes(maxBytes, ({ payload, proof }) => payload.length + proof.length),
    );
  }

  nextDecision(afterHeight: number): Decision | undefined {
    const decision = this.selectNext.get(afterHeight + 1);
    return (
      decision &&
      this.integrity.checked(
        `decision ${decision.height}${inEpoch(this.epoch)}`,
        () => this.isSound(decision) && decision,
      )
    );
  }

  /** A block's hash is named by the QC that committed it, or else by the next block. */
  private isSound(decision: Decision): boolean {
    const replicas = this.integrity.epochs?.get(this.epoch)?.replicas.length;
    if (replicas === undefined) return true;
    const { block, commit } = readDecision(decision, replicas);
    if (block.height !== decision.height) return false;
    if (commit) return commit.parent === block.id;
    const next = this.selectAt.get(decision.height + 1);
    // A snapshot brings its last block without the QC that committed it.
    if (!next) return comparePoints({ epoch: this.epoch, height: block.height }, this.integrity.floor) === 0;
    return readDecision(next, replicas).block.qc.block === block.id;
  }
}
