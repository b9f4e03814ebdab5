// Watches a simulated cluster, and throws at the first broken promise. It trusts no constant of the source.

import assert from 'node:assert/strict';
import { toHex } from '../../sdk/protocol/bytes.js';
import { decodeLog } from '../../server/mempool/log.js';
import { checkPromises } from '../../server/simulation/promises.js';
import { Secrecy } from './secrecy.js';

const slotOf = ({ proposer, sequence }) => `${proposer}/${sequence}`;

export class Checker {
  /** The one order, as the first honest replica to reach each position executed it. */
  order = [];
  positions = new Map();
  lastSequence = new Map();
  decisions = [];
  checkedHeight = new Map();
  signed = new Map();
  timedOutIn = new Map();
  highestLock = new Map();
  /** Slots that an honest replica has promised to fill. */
  promised = new Set();
  secrecy = new Secrecy();

  constructor(world) {
    this.world = world;
  }

  isCommitted(slot) {
    return (this.lastSequence.get(slot.proposer) ?? 0) >= slot.sequence;
  }

  /** An honest replica never signs two things for one place, whatever crashes came between. */
  sent(machine, to, message) {
    if (!machine.honest) return;
    const who = machine.index;
    const signsOnly = (place, value) => {
      const key = `replica ${who}, ${place}`;
      assert.equal(this.signed.get(key) ?? value, value, `two different signatures by ${key}`);
      const isNew = !this.signed.has(key);
      this.signed.set(key, value);
      return isNew;
    };
    const votes = (round, block, parentRound) => {
      if (!signsOnly(`round ${round}`, block)) return;
      assert(
        round > (this.timedOutIn.get(who) ?? 0),
        `replica ${who} voted in round ${round} after a timeout`,
      );
      this.highestLock.set(who, Math.max(parentRound, this.highestLock.get(who) ?? 0));
    };
    if (message.type === 'engine/vote')
      votes(message.ballot.round, message.ballot.block, message.ballot.parentRound);
    if (message.type === 'engine/proposal') {
      const { round, id, qc } = message.proposal.block;
      votes(round, id, qc.round);
    }
    if (message.type === 'engine/timeout') {
      this.timedOutIn.set(who, Math.max(message.round, this.timedOutIn.get(who) ?? 0));
      assert(message.progress.qc.round >= (this.highestLock.get(who) ?? 0), `replica ${who} forgot its lock`);
    }
    if (message.type === 'mempool/vote') signsOnly(`log ${message.number} of ${to}`, toHex(message.share));
    // A log that got no vote is lost with its author's disk.
    if (message.type === 'mempool/pre-order' && !machine.lostDisk) {
      signsOnly(`own log ${message.proposal.log.number}`, message.proposal.log.digest);
    }
  }

  admitted(machine, command, admission) {
    if (!machine.honest) return;
    if (admission.status === 'accepted' && !machine.willLoseDisk) this.promised.add(command);
    if (admission.status === 'committed') {
      assert.equal(
        this.order[admission.position - 1]?.digest ?? command.digest,
        command.digest,
        'a position moved',
      );
    }
  }

  afterTurn(machine, { executed }) {
    if (!machine.honest) return;
    this.checkDecisions(machine);
    for (const batch of executed)
      for (const commitment of batch.commitments) {
        this.checkCommitment(machine, commitment);
        this.onExecuted?.(machine, commitment);
      }
    this.checkBounds(machine);
  }

  checkDecisions({ store, core, index }) {
    const checked = this.checkedHeight.get(store) ?? 0;
    if (core.status().decidedHeight <= checked) return;
    for (const { height, payload } of store.consensus.decisions(checked + 1, 1e6, 1e9)) {
      this.decisions[height] ??= toHex(payload);
      assert(
        this.decisions[height] === toHex(payload),
        `replica ${index} disagrees on the decision at height ${height}`,
      );
      this.checkedHeight.set(store, height);
    }
  }

  checkCommitment(machine, commitment) {
    const { position, proposer, sequence, digest, chain, timestamp } = commitment;
    const known = this.order[position - 1];
    if (known) {
      assert.equal(chain, known.chain, `replica ${machine.index} disagrees at position ${position}`);
      return;
    }
    // A replica that crashed between its sync and its answer has executed more than it announced.
    if (position > this.order.length + 1)
      this.checkCommitment(machine, machine.store.commitments.at(position - 1));
    assert(!this.positions.has(digest), `command ${digest} committed twice`);
    assert.equal(
      sequence,
      (this.lastSequence.get(proposer) ?? 0) + 1,
      `position ${position} is out of its proposer's order`,
    );
    assert(timestamp >= (this.order.at(-1)?.timestamp ?? 0), `time goes back at position ${position}`);
    this.order.push(commitment);
    this.positions.set(digest, position);
    this.lastSequence.set(proposer, sequence);
  }

  checkBounds({ core, index }) {
    const { cluster, tuning, replicas } = this.world;
    const { backlog, heldBack, open, recovering, executedHeight, decidedHeight } = core.status();
    const { backlogCommands } = cluster.limits;
    assert(heldBack.commands <= tuning.heldBackCommands, `replica ${index} holds back too much`);
    assert(open <= replicas * backlogCommands, `replica ${index} has ${open} open commands`);
    if (recovering || executedHeight < decidedHeight || this.world.machines[index].lostDisk) return;
    assert(backlog.commands <= backlogCommands, `replica ${index} has a backlog of ${backlog.commands}`);
  }

  /** Call at rest. Checks the disks, and the fairness of the order against the honest certified logs. */
  checkAtRest() {
    const { machines, replicas } = this.world;
    const honest = machines.filter((machine) => machine.honest && machine.up);
    const fairOrder = ['anchor', 'anchor-high'].includes(this.world.cluster.strategy);
    for (const machine of honest) {
      for (let position = 1; position <= machine.position; position++) {
        this.checkCommitment(machine, machine.store.commitments.at(position));
      }
      assert.equal(machine.position, this.order.length, `replica ${machine.index} is behind`);
      // A log that is pinned and never certified is the only thing, besides held-back commands, that may stay.
      const { pending, heldBack } = machine.core.status();
      const pinned = machines.some((other) => !other.honest || !other.up) ? 1024 * replicas : 0;
      assert(
        pending <= heldBack.commands + pinned,
        `replica ${machine.index} keeps ${pending} commands for nothing`,
      );
      const rows = (table) => machine.store.database.prepare(`SELECT count(*) FROM ${table}`).pluck().get();
      assert(rows('pending') <= pending, `replica ${machine.index} has stray pending rows`);
      assert.equal(
        rows('commands'),
        rows('pending') + this.order.length,
        `replica ${machine.index} has stray bodies`,
      );
      for (const { replica } of machine.store.conflicts.all()) {
        assert(
          !machines[replica].honest || machines[replica].lostDisk,
          `honest replica ${replica} is accused`,
        );
      }
    }

    const { store } = honest[0];
    this.secrecy.check(this.order.map(({ position }) => store.commitments.at(position)));
    const logs = machines
      .filter((machine) => machine.honest && !machine.lostDisk)
      .map(({ index }) =>
        store.logs.page(index, 1, 1e6, 1e9).flatMap(({ bytes }) => decodeLog(bytes, replicas).entries),
      );
    const broken = checkPromises(logs, this.order).filter(
      ({ promise }) => fairOrder || promise === 'progress' || promise === 'proposer-order',
    );
    assert.deepEqual(broken, [], 'a fairness promise is broken');
  }

  unkeptPromises() {
    return [...this.promised].filter((command) => !this.isCommitted(command)).map(slotOf);
  }
}
