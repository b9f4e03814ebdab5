// One simulated machine: the production loop, core and SQL, on the simulator's clock and network.
import assert from 'node:assert/strict';
import { sha256, utf8 } from '../../sdk/protocol/bytes.js';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { verifySignature } from '../../server/crypto/ed25519.js';
import { SignatureListScheme } from '../../server/crypto/signature-list.js';
import { Succession } from '../../server/epochs/succession.js';
import { Loop } from '../../server/replica/loop.js';
import { markForRecovery } from '../../server/replica/recovery.js';
import { Replica } from '../../server/replica/replica.js';
import { IN_MEMORY, Store } from '../../server/storage/store.js';
import { readWhole } from './wire.js';

const CRASH = new Error('simulated crash');
export const START_US = 1_800_000_000_000_000;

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

  /** The key that it links with, and by the keys of the peers that it wants, its own numbers for them. */
  linkKey = undefined;
  peers = new Map();
  /** The commands that it first heard of from a client and accepted, in that order, with holes. */
  received = [];
  submissions = 0;
  /** A newcomer's plan. */
  joinsBy = undefined;
  retention = {};
  /** How many snapshots it has installed. */
  joins = 0;
  /** By epoch, its own certified logs, as they were when it last pruned. */
  ownLogs = new Map();

  constructor(world, index, key = world.keys[index]) {
    this.world = world;
    this.index = index;
    this.keys = [key];
    this.retention = world.retentionOf?.(index) ?? {};
    /** How many links its cluster file has. */
    this.linksInFile = world.cluster.epoch;
    this.openStore();
  }

  /** The core of the epoch that it is in. */
  get replica() {
    return this.core.tenure.core;
  }

  isSeatedIn({ replicas }) {
    return replicas.some(({ key }) => this.keys.some(({ publicKey }) => publicKey === key));
  }

  read(bytes) {
    return readWhole(
      bytes,
      this.world.cluster.epoch > this.core.epochs.newest.epoch ? this.world.epochs : this.core.epochs,
    );
  }

  get up() {
    return this.loop !== undefined;
  }

  get position() {
    return this.store.commitments.tip().position;
  }

  openStore() {
    this.store?.close();
    this.store = Store.open(IN_MEMORY, { clusterId: this.world.cluster.id, replica: this.index });
    const sync = this.store.sync.bind(this.store);
    this.store.sync = () => {
      this.effect();
      sync();
    };
    const raiseFloor = this.store.raiseFloor.bind(this.store);
    this.store.raiseFloor = (floor) => {
      // Nothing is asked of the logs of a twin, or of a replica that lost its disk.
      if (this.honest && !this.lostDisk)
        for (const epoch of this.core.epochs.all) this.ownLogs.set(epoch.epoch, this.logsIn(epoch));
      raiseFloor(floor);
    };
  }

  /** Its own certified logs, pruned or not. Undefined if it had no seat. */
  logsIn({ epoch, replicas }) {
    const place = replicas.findIndex(({ key }) => this.keys.some(({ publicKey }) => publicKey === key));
    if (place < 0) return undefined;
    const earlier = this.ownLogs.get(epoch) ?? [];
    return [...earlier, ...this.store.tablesOf(epoch).logs.page(place, earlier.length + 1, 1e6, 1e9)];
  }

  now() {
    const { nowMs } = this.world.agenda;
    return {
      wallUs: START_US + Math.round((nowMs + this.clockSkewMs) * 1000),
      elapsedMs: nowMs - this.startedAtMs,
    };
  }

  start({ recover = false } = {}) {
    this.mustRecover ||= recover;
    if (this.up || this.retired || this.asleep) return;
    const { world, store, index } = this;
    const { tuning, createEngine, portability, chunkBytes } = world;
    const epochs = new Epochs(world.epochs.first, verifySignature);
    while (epochs.newest.epoch < this.linksInFile)
      epochs.extend(world.epochs.linkTo(epochs.newest.epoch + 1));
    if (world.checksRecords) store.integrity.epochs = epochs;
    const equipment = {
      keys: this.keys,
      lacks: () => undefined,
      fit: (epoch, { self, key }) => ({
        certificates: world.createScheme?.(self) ?? new SignatureListScheme(epoch, self, key),
        runner: world.createRunner?.(this),
      }),
    };
    const createCore = (options, now) => this.createCore({ ...options, createEngine }, now);
    this.startedAtMs = world.agenda.nowMs;
    this.halted = undefined;
    if (this.mustRecover) markForRecovery(store.meta, sha256(utf8(`${index}/${this.life}`)));
    this.mustRecover = false;
    store.begin();
    this.core = new Succession(
      { epochs, store, equipment, tuning, createCore, retention: this.retention, portability, chunkBytes },
      this.now(),
    );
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
          world.checker.sent(
            this,
            world.indexOf(this.core.directory.keyOf(sent.to)),
            this.read(sent.message),
          );
        for (const message of messages) {
          this.effect();
          world.network.send(this, to, message);
        }
      },
      finished: (effects, syncMs) => {
        this.effect();
        world.checker.afterTurn(this, effects);
        if (syncMs !== undefined) this.followEpochs();
      },
      failed: (error) => this.fail(error),
    });
    this.followEpochs();
    if (this.joinsBy) this.propose(this.joinsBy, false);
  }

  followEpochs() {
    const { world } = this;
    for (const event of this.core.events.splice(0)) {
      if (event.kind === 'joined') this.joins++;
      if (event.kind === 'entered') world.onEntered?.(this);
      if (event.kind === 'retired' && this.honest) {
        this.leftAtMs = world.agenda.nowMs;
        world.agenda.after(0, () => this.retire());
      }
      if (event.kind !== 'peers') continue;
      this.linkKey = event.key.publicKey;
      this.peers = new Map([...event.peers].map(([peer, { key }]) => [key, peer]));
      world.network.linksChanged();
    }
  }

  /** As an operator would. A plan that is too early or too late is refused. */
  propose(request, isApplied) {
    this.loop?.enqueue((core, now) => {
      try {
        core.propose(request, isApplied, now);
      } catch (error) {
        if (!(error instanceof FormatError)) throw error;
      }
    });
  }

  /** Gives it the links that it lacks, as from another replica's API or a newer file. */
  readLinks() {
    const { epochs } = this.world;
    this.loop?.enqueue((core) => {
      while (core.epochs.newest.epoch < epochs.newest.epoch)
        assert(core.learn(epochs.linkTo(core.epochs.newest.epoch + 1)), 'a true link is refused');
    });
  }

  /** Loses memory, and every write since the last sync. */
  crash() {
    if (!this.up) return;
    this.loop.stop();
    this.loop = undefined;
    this.life++;
    this.effectsLeft = Number.POSITIVE_INFINITY;
    this.store.rollBack();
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
    // It reads which epoch the backup is in.
    this.store.rollBack();
  }

  /** `answered` is called once the answer would reach the client. */
  submit(command, answered = () => {}, origin = { sentToAll: true }, how = 'enqueue') {
    this.loop?.[how]((core, now) => {
      // Answers may leave in another order.
      const place = this.submissions++;
      const isNew = !core.isPending(command.digest);
      const admission = core.submit(command, origin, now);
      // A command that a certified log names is accepted even behind a gap, and gets its place later.
      const hasPlace = core.proposer(command.proposer).nextSequence > command.sequence;
      return () => {
        this.effect();
        if (isNew && hasPlace && admission.status === 'accepted') this.received[place] = command;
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
    } else if (this.mayHalt ? error.code : !this.honest && error.code === 'stale-disk') this.halted = error;
    else throw error;
  }
}
