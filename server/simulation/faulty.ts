// Faulty replicas: wrappers round an honest one, which knows nothing of them.
import { fromHex, type Hex, sha256, utf8 } from '../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { Command } from '../../sdk/protocol/command.js';
import type { CreateEngine, EngineHost } from '../consensus/engine.js';
import { createHotStuff } from '../consensus/hotstuff/hotstuff.js';
import { decodeOrderBatch, encodeOrderBatch } from '../consensus/order-batch.js';
import type { Instant } from '../context/context.js';
import { type SigningKey, signCommand, signingKey } from '../crypto/ed25519.js';
import type { Admission, Origin } from '../mempool/admission.js';
import { type Entry, MAX_LOG_ENTRIES } from '../mempool/log.js';
import type { Core, CoreStatus, Effects, ProposerStatus } from '../replica/core.js';
import { Replica, type ReplicaOptions } from '../replica/replica.js';
import { Behaviour } from './behaviours.js';
import type { Fault } from './fault.js';

/** About the time between logs on a LAN. */
const INTERVAL_MS = 20;

/** Sends a command to every other replica as a client would, and does not wait for answers. */
export type SendCommand = (command: Command) => void;

/** In place of `new Replica(options, now)`. */
export function createFaultyCore(
  options: ReplicaOptions,
  now: Instant,
  fault: Fault,
  send: SendCommand,
): Core {
  return new FaultyReplica(options, now, fault, send);
}

/** The key under which a replica front-runs. It follows from the replica's own, so a restart keeps it. */
export const attackerKey = (replicaKey: SigningKey): SigningKey =>
  signingKey(fromHex(sha256(replicaKey.sign(utf8('phalanx/attacker-key/v1')))));

class FaultyReplica implements Core {
  private readonly honest: Core;
  private readonly behaviour: Behaviour<Entry>;
  private readonly key: SigningKey;

  constructor(
    private readonly options: ReplicaOptions,
    private now: Instant,
    fault: Fault,
    private readonly send: SendCommand,
  ) {
    const { cluster, self, compose = (entries) => entries, createEngine = createHotStuff } = options;
    const others = [...cluster.replicas.keys()].filter((replica) => replica !== self);
    this.key = attackerKey(options.key);
    this.behaviour = new Behaviour({
      names: fault.behaviours,
      ownProposer: this.key.publicKey,
      target: fault.target,
      // Leaving out more would stop a quorum, and only delay everything alike.
      leftOut: others.slice(-faultsTolerated(cluster.replicas.length)),
      intervalMs: INTERVAL_MS,
      maxLogEntries: MAX_LOG_ENTRIES,
    });
    const createFaultyEngine: CreateEngine = (host, rest) => createEngine(this.leavingOut(host), rest);
    this.honest = new Replica(
      { ...options, compose: (entries) => this.compose(compose(entries)), createEngine: createFaultyEngine },
      now,
    );
  }

  submit(command: Command, origin: Origin, now: Instant): Admission {
    const isVictim = this.behaviour.frontRuns(command) && !this.honest.isPending(command.digest);
    const admission = this.honest.submit(command, origin, now);
    if (isVictim && (admission.status === 'accepted' || admission.status === 'held')) this.race(command, now);
    return admission;
  }

  advance(now: Instant): Effects {
    this.now = now;
    const effects = this.honest.advance(now);
    return this.behaviour.isSilent ? { ...effects, messages: [] } : effects;
  }

  receive(from: number, message: Uint8Array, now: Instant): boolean {
    return this.honest.receive(from, message, now);
  }

  linkChanged(peer: number, up: boolean, now: Instant): void {
    this.honest.linkChanged(peer, up, now);
  }

  status(): CoreStatus {
    return this.honest.status();
  }

  proposer(key: Hex): ProposerStatus {
    return this.honest.proposer(key);
  }

  hasUsedItsPart(proposer: Hex): boolean {
    return this.honest.hasUsedItsPart(proposer);
  }

  isPending(digest: Hex): boolean {
    return this.honest.isPending(digest);
  }

  private race(victim: Command, now: Instant): void {
    const { nextSequence } = this.honest.proposer(this.key.publicKey);
    const command = signCommand(this.options.cluster.id, this.key, nextSequence, [
      utf8(`front-run ${victim.digest}`),
    ]);
    if (this.honest.submit(command, { sentToAll: true }, now).status === 'accepted') this.send(command);
  }

  private compose(entries: Entry[]): Entry[] {
    this.behaviour.forget(({ digest }) => !this.honest.isPending(digest));
    return this.behaviour.compose(entries, this.now.wallUs);
  }

  private leavingOut(host: EngineHost): EngineHost {
    return {
      build: (undecided) => {
        const payload = host.build(undecided);
        const batch = decodeOrderBatch(payload, this.options.cluster.replicas.length);
        const kept = batch.filter(({ author }) => !this.behaviour.leavesOut(author));
        return kept.length === batch.length ? payload : encodeOrderBatch(kept);
      },
      validate: (payload) => host.validate(payload),
      deliver: (decision) => host.deliver(decision),
      longestGatherMs: () => host.longestGatherMs(),
      remind: (leader) => host.remind(leader),
      hasWork: () => host.hasWork(),
      gatherMs: (undecided) => host.gatherMs(undecided),
    };
  }
}
