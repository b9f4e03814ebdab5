// Tools for short protocol scripts. A puppet is a replica that is not running: the script speaks with its key.
import { NO_BYTES, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { ballotFor, buildBlock, voteStatement } from '../../server/consensus/hotstuff/block.js';
import { timeoutStatement } from '../../server/consensus/hotstuff/timeout.js';
import { SignatureListScheme } from '../../server/crypto/signature-list.js';
import { inEpoch } from '../../server/epochs/messages.js';
import { buildLog, decodeLog, logStatement } from '../../server/mempool/log.js';
import { write } from '../simulator/wire.js';
import { World } from '../simulator/world.js';

export const HOUR_MS = 3_600_000;

export const entryFor = ({ proposer, sequence, digest, body }, source = undefined) => ({
  proposer,
  sequence,
  digest,
  timestamp: 1,
  size: body.length,
  source,
});

export class Script extends World {
  /** Every message sent, with `from`, `to` and `atMs`. */
  said = [];

  constructor({ puppets = [], ...options } = {}) {
    super(options);
    this.network.noticesDown = false;
    this.network.watch = (message, from, to) =>
      this.said.push({ ...message, from, to, atMs: this.agenda.nowMs });
    for (const index of puppets) Object.assign(this.machines[index], { honest: false, retired: true });
    this.start();
    this.run(5);
  }

  heard(type, filter = () => true) {
    return this.said.filter((message) => message.type === type && filter(message));
  }

  /** Every member but replica 0. They are a quorum. */
  get puppets() {
    return [...this.cluster.replicas.keys()].slice(1);
  }

  /** Delivers a message, in the newest epoch unless it names one, and lets the replica answer. */
  tell(from, to, message, thenMs = 5) {
    const epoch = /^(epochs|snapshots)\//.test(message.type) ? 0 : (message.epoch ?? this.cluster.epoch);
    this.machines[to].loop.receive(from, inEpoch(epoch, write(message)));
    this.run(thenMs);
  }

  status(index) {
    return this.machines[index].core.status();
  }

  /** The entries of an author's certified logs, as it holds them itself. */
  entriesOf(author) {
    const logs = this.machines[author].store.logs.page(author, 1, 1e6, 1e9);
    return logs.flatMap(({ bytes }) => decodeLog(bytes, this.replicas).entries);
  }

  certify(statement, signers) {
    const shares = new Map(signers.map((index) => [index, this.keys[index].sign(statement)]));
    return new SignatureListScheme(this.cluster, 0, this.keys[0]).combine(statement, shares);
  }

  preOrder(author, entries, { number = 1, previous = ZERO_HASH } = {}) {
    const log = buildLog({ author, number }, previous, entries);
    const share = this.keys[author].sign(logStatement(this.cluster.epochId, log));
    return { type: 'mempool/pre-order', proposal: { log, share }, unshared: true };
  }

  /** Proposes a log to replica 0 as puppet 3, gives it the bodies, and says whether it votes. */
  offerLog(commands, entries = commands.map((command) => entryFor(command)), name = undefined) {
    const votes = () => this.heard('mempool/vote', ({ from, to }) => from === 0 && to === 3).length;
    const before = votes();
    this.tell(3, 0, this.preOrder(3, entries, name));
    this.tell(3, 0, { type: 'mempool/bodies', author: 3, bodies: commands.map(({ body }) => body) });
    return votes() > before;
  }

  /** A certified log, signed by puppets 1, 2 and 3. */
  certifiedLog(author, entries, name = undefined) {
    const { log } = this.preOrder(author, entries, name).proposal;
    return { ...log, certificate: this.certify(logStatement(this.cluster.epochId, log), this.puppets) };
  }

  block(round, qc, payload = NO_BYTES, author = round % this.replicas) {
    return buildBlock({ round, author, qc, heard: [] }, payload);
  }

  qc(block, signers = this.puppets) {
    const ballot = ballotFor(block);
    return { ...ballot, certificate: this.certify(voteStatement(this.cluster.epochId, ballot), signers) };
  }

  tc(round, qcRound) {
    const statement = timeoutStatement(this.cluster.epochId, round, qcRound);
    return {
      round,
      timeouts: [1, 2, 3].map((replica) => ({
        replica,
        qcRound,
        signature: this.keys[replica].sign(statement),
      })),
    };
  }

  timeout(from, round, qc) {
    const signature = this.keys[from].sign(timeoutStatement(this.cluster.epochId, round, qc.round));
    return { type: 'engine/timeout', round, signature, progress: { qc } };
  }

  proposal(block, tc = undefined) {
    const share = this.keys[block.author].sign(voteStatement(this.cluster.epochId, ballotFor(block)));
    return { type: 'engine/proposal', proposal: { block, share, tc } };
  }

  /** Proposes a block to replica 0, and says whether it votes. */
  offerBlock(block, tc = undefined) {
    this.tell(block.author, 0, this.proposal(block, tc));
    return (
      this.heard('engine/vote', ({ from, ballot }) => from === 0 && ballot.block === block.id).length > 0
    );
  }
}

/** Replica 0 alone, among three puppets. */
export const alone = (options = {}) => new Script({ puppets: [1, 2, 3], ...options });
