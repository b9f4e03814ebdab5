// One simulated machine: the production loop, core and SQL, on the simulator's clock and network.
import { sha256, utf8 } from '../../sdk/protocol/bytes.js';
import { SignatureListScheme } from '../../server/crypto/signature-list.js';
import { Loop } from '../../server/replica/loop.js';
import { markForRecovery } from '../../server/replica/recovery.js';
import { Replica } from '../../server/replica/replica.js';
import { IN_MEMORY, Store } from '../../server/storage/store.js';
import { read } from './wire.js';

const CRASH = new Error('simulated crash');
const EPOCH_US = 1_800_000_000_000_000;

export class Machine {
  /** Runs honest code. Such a replica must never contradict itself or another, even after losing its disk. */
  honest = true;
  lostDisk = false;
  clockSkewMs = 0;
  /** Builds the core. A faulty replica's wrapper goes here. */
  createCore = (options, now) => new Replica(options, now);
  /** Crash when this many more effects have happened. */
  effectsLeft = Number.POSITIVE_INFINITY;
  restartAfterMs = undefined;
  loop = undefined;
  halted = undefined;
  /** Tells timers and messages meant for an earlier run of the process from current ones. */
  life = 0;
  schedules = 0;

  constructor(world, index) {
    this.world = world;
    this.index = index;
    this.openStore();
  }

  get up() {
    return this.loop !== undefined;
  }

  get position() {
    return this.store.commitments.last()?.position ?? 0;
  }

  openStore() {
    this.store?.close();
    this.store = Store.open(IN_MEMORY, { clusterId: this.world.cluster.id, replica: this.index });
    const sync = this.store.sync.bind(this.store);
    this.store.sync = () => {
      this.effect();
      sync();
    };
  }

  now() {
    const { nowMs } = this.world.agenda;
    return {
      wallUs: EPOCH_US + Math.round((nowMs + this.clockSkewMs) * 1000),
      elapsedMs: nowMs - this.startedAtMs,
    };
  }

  start({ recover = false } = {}) {
    if (this.up || this.retired) return;
    const { world, store, index } = this;
    const { cluster, tuning, createEngine } = world;
    const key = world.keys[index];
    const certificates = world.createScheme?.(index) ?? new SignatureListScheme(cluster, index, key);
    const runner = world.createRunner?.(this);
    this.startedAtMs = world.agenda.nowMs;
    this.halted = undefined;
    if (recover) markForRecovery(store.meta, sha256(utf8(`${index}/${this.life}`)));
    store.begin();
    const options = { cluster, self: index, key, certificates, tuning, store, createEngine, runner };
    this.core = this.createCore(options, this.now());
    store.database.exec('COMMIT');
    let unchecked = [];
    const advance = this.core.advance.bind(this.core);
    this.core.advance = (now) => {
      const effects = advance(now);
      unchecked = [...effects.messages];
      return effects;
    };
    this.loop = new Loop(this.core, store, {
      now: () => this.now(),
      schedule: (delayMs) => this.schedule(delayMs),
      send: (to, messages) => {
        // The loop groups messages by peer, and the checker needs the order in which they were signed.
        for (const sent of unchecked.splice(0))
          world.checker.sent(this, sent.to, read(sent.message, world.replicas));
        for (const message of messages) {
          this.effect();
          world.network.send(this, to, message);
        }
      },
      finished: (effects) => {
        this.effect();
        world.checker.afterTurn(this, effects);
      },
      failed: (error) => this.fail(error),
    });
    world.network.linksChanged();
  }

  /** Loses memory, and every write since the last sync. */
  crash() {
    if (!this.up) return;
    this.loop.stop();
    this.loop = undefined;
    this.life++;
    this.effectsLeft = Number.POSITIVE_INFINITY;
    if (this.store.database.inTransaction) this.store.database.exec('ROLLBACK');
    this.world.network.linksChanged();
  }

  retire() {
    this.crash();
    this.retired = true;
  }

  restart(options) {
    this.crash();
    this.start(options);
  }

  backup() {
    const { database } = this.store;
    // A backup reads what is synced.
    if (database.inTransaction) database.exec('COMMIT');
    const tables = database.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'").pluck().all();
    return tables.map((table) => [table, database.prepare(`SELECT * FROM ${table}`).raw().all()]);
  }

  /** Replaces the disk with a backup, or with nothing. */
  loseDisk(backup = []) {
    this.crash();
    this.lostDisk = true;
    this.openStore();
    for (const [table, rows] of backup) {
      const marks = rows[0]?.map(() => '?').join();
      const insert =
        marks && this.store.database.prepare(`INSERT OR REPLACE INTO ${table} VALUES (${marks})`);
      for (const row of rows) insert.run(row);
    }
  }

  /** `answered` is called once the answer would reach the client. */
  submit(command, answered = () => {}, origin = { sentToAll: true }, how = 'enqueue') {
    this.loop?.[how]((core, now) => {
      const admission = core.submit(command, origin, now);
      return () => {
        this.effect();
        this.world.checker.admitted(this, command, admission);
        answered(admission);
      };
    });
  }

  schedule(delayMs) {
    const [life, schedule] = [this.life, ++this.schedules];
    if (delayMs === Number.POSITIVE_INFINITY) return;
    this.world.agenda.after(delayMs + this.world.turnDelayMs(), () => {
      if (life === this.life && schedule === this.schedules) this.loop.turn();
    });
  }

  effect() {
    if (this.effectsLeft-- <= 0) throw CRASH;
  }

  fail(error) {
    this.crash();
    if (error === CRASH) {
      if (this.restartAfterMs !== undefined) this.world.agenda.after(this.restartAfterMs, () => this.start());
    } else if (this.mayHalt && error.code) this.halted = error;
    else throw error;
  }
}
