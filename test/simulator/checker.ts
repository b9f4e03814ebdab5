// Watches a simulated cluster, and throws at the first broken promise. It trusts no constant of the source.

import assert from 'node:assert/strict';
import { toHex } from '../../sdk/protocol/bytes.js';
import { requestsOf } from '../../sdk/protocol/command.js';
import { checkFairness } from './fairness.js';
import { checkSnapshots } from './pruning.js';
import { Secrecy } from './secrecy.js';

const SIGNED = [
  'engine/vote',
  'engine/proposal',
  'engine/timeout',
  'mempool/vote',
  'mempool/pre-order',
  'checkpoints/signed',
  'sealing/answers',
];

const slotOf = ({ proposer, sequence }) => `${proposer}/${sequence}`;

export const fitsTerms = ({ limits, proposers }, { proposer, body }) =>
  requestsOf(body).every(({ length }) => length <= limits.requestBytes) &&
  (proposers?.includes(proposer) ?? true);

/** The most that one author can have carried into an epoch. */
const carriedInto = ({ previous }) =>
  previous ? (previous.replicas.length + 1) * previous.limits.backlogCommands : 0;

export class Checker {
  /** The one order, as the first honest replica to reach each position executed it. */
  order = [];
  positions = new Map();
  lastSequence = new Map();
  decisions = new Map();
  checkedHeight = new Map();
  startedIn = new Map();
  /** By position, the height at which it was picked. */
  pickedAt = [];
  signed = new Map();
  timedOutIn = new Map();
  highestLock = new Map();
  /** The commands whose slots honest replicas have promised to fill, with those replicas. */
  promised = new Map();
  /** By proposer, every command that a client has sent. */
  submitted = new Map();
  equivocators = new Set();
  secrecy = new Secrecy();

  constructor(world) {
    this.world = world;
  }

  isCommitted(slot) {
    return (this.lastSequence.get(slot.proposer) ?? 0) >= slot.sequence;
  }

  /** An honest replica never signs two things for one place, whatever crashes came between. */
  sent(machine, to, message) {
    if (message.type === 'mempool/forward' && this.world.holders.has(toHex(message.body, 64, 96)))
      this.world.onSwitch?.(message.epoch);
    if (!machine.honest) return;
    const who = `${machine.index} in epoch ${message.epoch}`;
    if (SIGNED.includes(message.type))
      assert(machine.isSeatedIn(machine.core.epochs.get(message.epoch)), `the learner ${who} signed`);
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

  /** Whether some epoch's terms refuse it, or an earlier command of its proposer. */
  mayBeDropped({ proposer, sequence }) {
    const later = this.world.epochs.all.slice(1);
    return [...(this.submitted.get(proposer)?.values() ?? [])].some(
      (command) => command.sequence <= sequence && later.some((terms) => !fitsTerms(terms, command)),
    );
  }

  admitted(machine, command, admission) {
    const { proposer, sequence, digest } = command;
    const commands = this.submitted.get(proposer) ?? new Map();
    if (!commands.has(digest) && [...commands.values()].some((other) => other.sequence === sequence))
      this.equivocators.add(proposer);
    this.submitted.set(proposer, commands.set(digest, command));
    if (!machine.honest) return;
    if (admission.status === 'accepted' && !machine.willLoseDisk)
      this.promised.set(command, (this.promised.get(command) ?? new Set()).add(machine));
    if (admission.status === 'committed') {
      assert.equal(
        this.order[admission.position - 1]?.digest ?? command.digest,
        command.digest,
        'a position moved',
      );
    }
  }

  afterTurn(machine, { executed }) {
    this.checkLinks(machine);
    if (!machine.honest) return;
    const status = machine.core.status();
    this.checkDecisions(machine, status);
    // A replica that crashed between its sync and its answer has executed more than it announced.
    if (this.startedIn.get(machine) !== machine.life) this.checkStored(machine, this.order.length + 1);
    this.startedIn.set(machine, machine.life);
    for (const batch of executed)
      for (const commitment of batch.commitments) {
        this.checkCommitment(machine, commitment);
        this.onExecuted?.(machine, commitment);
      }
    this.checkBounds(machine, status);
  }

  /** There is one line of epochs, and each link holds for a client that has only the first file. */
  checkLinks({ core, index }) {
    const { world } = this;
    for (const { epoch, epochId, after } of core.epochs.all.slice(1)) {
      const known = world.epochs.get(epoch) ?? world.epochs.extend(core.epochs.linkTo(epoch));
      assert(
        known.epochId === epochId && known.after === after,
        `replica ${index} has another epoch ${epoch}`,
      );
      if (epoch <= (this.linked ?? 0)) continue;
      this.linked = epoch;
      world.onLink?.(known);
    }
  }

  checkDecisions({ store, index }, { decidedHeight }) {
    const last = this.checkedHeight.get(store);
    const { epoch } = store;
    const pruned = store.floor.epoch === epoch ? store.floor.firstDecision - 1 : 0;
    const checked = Math.max(pruned, last?.epoch === epoch ? last.height : 0);
    if (decidedHeight <= checked) return;
    for (const { height, payload } of store.consensus.decisions(checked + 1, 1e6, 1e9)) {
      const where = `height ${height} of epoch ${epoch}`;
      if (!this.decisions.has(where)) this.decisions.set(where, payload);
      assert(
        Buffer.compare(this.decisions.get(where), payload) === 0,
        `replica ${index} disagrees on the decision at ${where}`,
      );
      this.checkedHeight.set(store, { epoch, height });
    }
  }

  checkStored(machine, from, through = machine.position) {
    const last = Math.min(through, machine.position);
    for (let position = Math.max(from, machine.store.floor.position + 1); position <= last; position++)
      this.checkCommitment(machine, machine.store.commitments.at(position));
  }

  checkCommitment(machine, commitment) {
    const { position, proposer, sequence, digest, chain, timestamp } = commitment;
    const known = this.order[position - 1];
    if (known) {
      assert.equal(chain, known.chain, `replica ${machine.index} disagrees at position ${position}`);
      return;
    }
    // A snapshot may have come from replicas that crashed before they announced what they had executed.
    for (const other of position > this.order.length + 1 ? this.world.honest : [])
      if (other.store.floor.position <= this.order.length)
        this.checkStored(other, this.order.length + 1, position - 1);
    assert.equal(position, this.order.length + 1, `replica ${machine.index} skipped a position`);
    this.pickedAt[position] = machine.store.commitments.at(position).pickedAtHeight;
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

  checkBounds({ core, index }, { backlog, heldBack, open, recovering, executedHeight, decidedHeight }) {
    const { tuning, epochs } = this.world;
    const { epoch } = core.tenure;
    const { backlogCommands } = epoch.limits;
    // What loses its place at a cut is held back, whatever the room.
    const displaced = epochs.all.reduce((sum, terms) => sum + carriedInto(terms), 0);
    assert(heldBack.commands <= tuning.heldBackCommands + displaced, `replica ${index} holds back too much`);
    const mostOpen = epoch.replicas.length * (backlogCommands + carriedInto(epoch));
    assert(open <= mostOpen, `replica ${index} has ${open} open commands`);
    if (recovering || executedHeight < decidedHeight || this.world.machines[index].lostDisk) return;
    assert(backlog.commands <= backlogCommands, `replica ${index} has a backlog of ${backlog.commands}`);
  }

  /** Call at rest. Checks the disks, and the fairness of the order against the honest certified logs. */
  checkAtRest() {
    const { members, machines, replicas, epochs } = this.world;
    const honest = members.filter((machine) => machine.honest && machine.up);
    for (const machine of honest) {
      this.checkStored(machine, 1);
      assert.equal(machine.position, this.order.length, `replica ${machine.index} is behind`);
      // A log that is pinned and never certified is the only thing, besides held-back commands, that may stay.
      const { pending, heldBack } = machine.core.status();
      const parked = machine.store.rule.parked().length;
      const pinned = members.some((other) => !other.honest || !other.up) ? 1024 * replicas : 0;
      assert(
        pending <= heldBack.commands + pinned + (epochs.newest.previous ? parked : 0),
        `replica ${machine.index} keeps ${pending} commands for nothing`,
      );
      const rows = (table) => machine.store.database.prepare(`SELECT count(*) FROM ${table}`).pluck().get();
      assert(rows('pending') <= pending, `replica ${machine.index} has stray pending rows`);
      assert.equal(
        rows('commands'),
        rows('pending') + rows('commitments'),
        `replica ${machine.index} has stray bodies`,
      );
      for (const { epoch, replicas: seats } of epochs.all)
        for (const { replica } of machine.store.tablesOf(epoch).conflicts.all()) {
          const accused = machines[this.world.indexOf(seats[replica].key)];
          assert(!accused.honest || accused.lostDisk, `honest replica ${accused.index} is accused`);
        }
    }

    const { store } = honest[0];
    this.secrecy.check(
      this.order.map((commitment) => ({ ...commitment, pickedAtHeight: this.pickedAt[commitment.position] })),
      epochs,
    );
    for (const { epoch, after } of epochs.all.slice(1)) {
      const { position, digest, previous } = epochs.linkTo(epoch).receipt;
      const known = this.order[position - 1];
      assert(known.digest === digest && known.previous === previous, `link ${epoch} is of another chain`);
      assert.equal(
        store.checkpoints.covering(after + 1)?.first ?? after + 1,
        after + 1,
        `a batch spans cut ${epoch}`,
      );
    }
    checkFairness(this.world);
    checkSnapshots(this.world, honest);
  }

  unkeptPromises() {
    // A learner whose plan came to nothing can keep no promise.
    const hadSeat = (machine) => this.world.epochs.all.some((epoch) => machine.isSeatedIn(epoch));
    return [...this.promised]
      .filter(
        ([command, by]) => !this.isCommitted(command) && [...by].some(hadSeat) && !this.mayBeDropped(command),
      )
      .map(([command]) => slotOf(command));
  }
}
