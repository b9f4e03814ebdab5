// Tools for scripts about snapshots. Replica 0 is the one that falls behind, and replica 1 leads the way.
import assert from 'node:assert/strict';
import { utf8 } from '../../sdk/protocol/bytes.js';
import { checkSnapshots, isTidy, statefulRunner } from '../simulator/pruning.js';
import { keyNamed } from '../simulator/world.js';
import { Script } from './script.js';

const STEP_BYTES = 2 ** 17;
const REQUESTS = 16;

export const PRUNES_ALL = { bytes: 1 };

export const shelfOf = ({ core }) => core.snapshots.shelf;
export const newestOf = (machine) => shelfOf(machine).held.at(-1);
export const joiningOf = ({ core }) => core.snapshots.status().joining;
export const isAboutSnapshots = ({ type }) => type.startsWith('snapshots/');

export class PruningScript extends Script {
  constructor({ tuning, ...options } = {}) {
    super({
      chunkBytes: 4096,
      createRunner: statefulRunner,
      retentionOf: () => PRUNES_ALL,
      tuning: { snapshotStepBytes: STEP_BYTES, ...tuning },
      ...options,
    });
    this.network.noticesDown = true;
  }

  /** Commits a command that changes much of the state. Not every replica need have it. */
  write(bytes = 0) {
    const sequence = (this.checker.lastSequence.get(keyNamed('writer').publicKey) ?? 0) + 1;
    const requests = Array.from({ length: REQUESTS }, (_, at) =>
      utf8(`${sequence}/${at}`.padEnd(bytes / REQUESTS)),
    );
    const command = this.signed('writer', sequence, requests);
    this.submit(command);
    this.settle([command]);
    return command;
  }

  /** Unlike `commit`, it waits for one replica only, and does not mind pruning. */
  settle(commands) {
    const haveCommitted = () => commands.every((command) => this.checker.isCommitted(command));
    this.until('commands commit', haveCommitted, 5000);
    this.run(6);
  }

  writeStep() {
    return this.write(STEP_BYTES);
  }

  /** Writes so many steps of history, and after each lets the scans and the pruning finish. */
  step(count = 1) {
    for (let i = 0; i < count; i++) {
      this.writeStep();
      this.run(300);
    }
  }

  /** Replica 0 is down while the others prune what it needs next. */
  leaveBehind() {
    this.write();
    this.machines[0].crash();
    this.step(2);
    assert(this.machines[1].store.floor.position > this.machines[0].position, 'nothing is pruned');
    return this.machines[0];
  }

  awaitJoin(withinMs = 3000, joins = 1) {
    this.until('replica 0 joins', () => this.machines[0].joins >= joins, withinMs);
  }

  /** Fails unless all honest members that are up come to the same state, and go on from there. */
  assertLevel() {
    const members = this.members.filter(({ up, honest }) => up && honest);
    this.write();
    const isLevel = (machine) => machine.position === this.checker.order.length && isTidy(machine);
    this.until('all are level', () => members.every(isLevel), 5000);
    checkSnapshots(this, members);
  }
}

/**
 * While `isOn` holds, the machine crashes at its first sync, then at its second, and so on, and starts over whenever
 * `progress` has risen. So it resumes from every state that was ever on its disk. Returns a count of the crashes.
 */
export function crashAtEverySync(machine, isOn, progress) {
  const { store } = machine;
  const sync = store.sync;
  const count = { crashes: 0 };
  let [reached, allowed, left] = [0, 1, 1];
  machine.restartAfterMs = 1;
  store.sync = () => {
    if (isOn() && left-- === 0) {
      count.crashes++;
      left = ++allowed;
      machine.effectsLeft = 0;
    }
    sync();
    if (!isOn()) return;
    assert(progress() >= reached, 'a crash undid what was on disk');
    if (progress() > reached) [reached, allowed, left] = [progress(), 0, 0];
  };
  return count;
}

export const rowCount = ({ store }, table) =>
  store.database.prepare(`SELECT count(*) FROM ${table}`).pluck().get();
