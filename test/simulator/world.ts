// A whole cluster in one process, driven by one seed.
import { FORGERIES, goodEnvelope, verdictOfForgery } from '../sealing/envelopes.js';
import { wrap } from '../sealing/model.js';
import './fast-signatures.js';
import assert from 'node:assert/strict';
import { fromHex, sha256, utf8 } from '../../sdk/protocol/bytes.js';
import { clusterId, DEFAULT_LIMITS, leastFormatOf } from '../../sdk/protocol/cluster.js';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { DEFAULT_TUNING } from '../../server/context/tuning.js';
import { signCommand, signingKey, verifySignature } from '../../server/crypto/ed25519.js';
import { Random } from '../../server/simulation/random.js';
import { Timeline } from '../../server/simulation/timeline.js';
import { Checker } from './checker.js';
import { Machine } from './machine.js';
import { Network } from './network.js';

const keys = new Map();

export function keyNamed(name) {
  if (!keys.has(name)) keys.set(name, signingKey(fromHex(sha256(utf8(name)))));
  return keys.get(name);
}

export class World {
  agenda = new Timeline();
  /** How long a machine takes to get round to a turn, during which events pile up. */
  turnDelayMs = () => 0.1;
  /** By public key: the key, and the index of its machine. */
  holders = new Map();
  plans = 0;

  constructor({ seed = 1, replicas = 4, limits = {}, tuning = {}, cluster = {}, ...parts } = {}) {
    Object.assign(this, parts);
    this.random = new Random(seed);
    this.tuning = { ...DEFAULT_TUNING, listenSeconds: 0, ...tuning };
    this.keys = Array.from({ length: replicas }, (_, index) => this.newKey(index));
    const shared = {
      format: leastFormatOf(cluster),
      nonce: sha256(utf8(`cluster ${seed}`)),
      strategy: 'anchor',
      certificates: 'ed25519',
      application: 'none',
      limits: { ...DEFAULT_LIMITS, ...limits },
      replicas: this.keys.map(({ publicKey }) => ({
        key: publicKey,
        api: 'http://simulated',
        peer: 'wss://simulated',
      })),
      ...cluster,
    };
    this.epochs = new Epochs({ ...shared, id: clusterId(shared) }, verifySignature);
    this.network = new Network(this);
    this.checker = new Checker(this);
    this.machines = this.keys.map((_, index) => new Machine(this, index));
  }

  /** The newest epoch that any machine has a link to. */
  get cluster() {
    return this.epochs.newest;
  }

  get replicas() {
    return this.cluster.replicas.length;
  }

  get faults() {
    return Math.floor((this.replicas - 1) / 3);
  }

  get members() {
    const { replicas } = this.cluster;
    return this.machines.filter(({ index }) => replicas.some(({ key }) => this.indexOf(key) === index));
  }

  newKey(index) {
    const key = keyNamed(`replica ${this.holders.size}`);
    this.holders.set(key.publicKey, { key, index });
    return key;
  }

  keyOf(publicKey) {
    return this.holders.get(publicKey).key;
  }

  indexOf(publicKey) {
    return this.holders.get(publicKey)?.index;
  }

  get honest() {
    return this.machines.filter((machine) => machine.honest);
  }

  start() {
    for (const machine of this.machines) machine.start();
    return this;
  }

  close() {
    for (const machine of this.machines) machine.store.close();
  }

  /** It is sealed where that is required. */
  command(proposer, sequence, text = `${proposer} ${sequence}`) {
    if (this.cluster.sealing === 'required') return this.sealed(proposer, sequence, { text });
    return this.signed(proposer, sequence, [utf8(text)]);
  }

  signed(proposer, sequence, requests) {
    return signCommand(this.cluster.id, keyNamed(proposer), sequence, requests);
  }

  /** A sealed command, whose secrecy and verdict the checker then watches. `forgery` makes it a bad one. */
  sealed(proposer, sequence, { text = `${proposer} ${sequence}`, forgery, places = [0] } = {}) {
    const slot = { proposer: keyNamed(proposer).publicKey, sequence };
    const good = goodEnvelope(this.cluster, slot, [utf8(text)], new Uint8Array(32));
    const envelope = forgery ? FORGERIES[forgery]({ ...good, places }) : good.envelope;
    const command = this.signed(proposer, sequence, wrap(envelope, this.cluster.limits));
    const { secrecy } = this.checker;
    const { epoch } = this.cluster;
    if (forgery) secrecy.expect(command.digest, epoch, verdictOfForgery(forgery));
    else secrecy.expect(command.digest, epoch, 'open', [good.seed, ...good.seal.shares(good.seed)]);
    return command;
  }

  /** Gives a command to some replicas, or to all, and returns their answers as they come. */
  submit(
    command,
    to = this.machines.map((_, index) => index),
    origin = { sentToAll: to.length >= this.replicas },
  ) {
    const answers = [];
    for (const index of to) this.machines[index].submit(command, (answer) => answers.push(answer), origin);
    return answers;
  }

  run(durationMs) {
    this.agenda.runUntil(this.agenda.nowMs + durationMs);
  }

  /** Fails unless `done` comes to hold in time. It is looked at every few simulated milliseconds. */
  until(what, done, withinMs = 20_000) {
    for (const endMs = this.agenda.nowMs + withinMs; !done(); ) {
      assert(this.agenda.nowMs < endMs, `no progress: ${what} within ${withinMs} ms`);
      this.run(withinMs > 20_000 ? 100 : 2);
    }
  }

  /** Runs until every honest replica that is up has executed the commands. */
  commit(commands, withinMs = undefined) {
    const hasAll = ({ up, store }) =>
      !up || commands.every(({ digest }) => store.commitments.positionOf(digest));
    this.until('commands commit', () => this.honest.every(hasAll), withinMs);
  }

  /** Submits a proposer's next commands to all replicas, and commits them one at a time. */
  order(proposer, count = 1) {
    for (let i = 0; i < count; i++) {
      const last = this.checker.lastSequence.get(keyNamed(proposer).publicKey) ?? 0;
      const command = this.command(proposer, last + 1);
      this.submit(command);
      this.commit([command]);
    }
  }
}
