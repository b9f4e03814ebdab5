// Faulty replicas: wrappers round an honest one, which knows nothing of them.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { Command } from '../../sdk/protocol/command.js';
import type { CreateEngine, EngineHost } from '../consensus/engine.js';
import { createHotStuff } from '../consensus/hotstuff/hotstuff.js';
import { decodeOrderBatch, encodeOrderBatch } from '../consensus/order-batch.js';
import type { Instant } from '../context/context.js';
import type { SigningKey } from '../crypto/ed25519.js';
import type { Admission, Origin } from '../mempool/admission.js';
import { type Entry, MAX_LOG_ENTRIES } from '../mempool/log.js';
import type { Core, CoreStatus, Effects, ProposerStatus } from '../replica/core.js';
import { Replica, type ReplicaOptions } from '../replica/replica.js';
import { Behaviour } from './behaviours.js';
import type { Fault } from './fault.js';
import { attackerKey, FrontRunner } from './front-runner.js';

/** About the time between logs on a LAN. */
const INTERVAL_MS = 20;

/** What a front-runner may have beside its own key and its replica's events. */
export interface Means {
  /** Other members' keys. With f of them it is past what sealing withstands. */
  leakedKeys?: readonly SigningKey[];
  tapGateway?(overhear: (request: Uint8Array) => void): void;
}

/** In place of `new Replica(options, now)`. */
export function createFaultyCore(
  options: ReplicaOptions,
  now: Instant,
  fault: Fault,
  means: Means = {},
): Core {
  return new FaultyReplica(options, now, fault, means);
}

class FaultyReplica implements Core {
  private readonly honest: Core;
  private readonly behaviour: Behaviour<Entry>;
  private readonly frontRunner: FrontRunner | undefined;

  constructor(
    private readonly options: ReplicaOptions,
    private now: Instant,
    fault: Fault,
    { leakedKeys = [], tapGateway }: Means,
  ) {
    const { cluster, self, compose = (entries) => entries, createEngine = createHotStuff } = options;
    const others = [...cluster.replicas.keys()].filter((replica) => replica !== self);
    this.behaviour = new Behaviour({
      names: fault.behaviours,
      ownProposer: attackerKey(options.key).publicKey,
      isVictim: () => true,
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
    if (!this.behaviour.isRacing) return;
    this.frontRunner = new FrontRunner(options, this.honest, leakedKeys);
    tapGateway?.((request) => this.frontRunner?.overhear(request));
  }

  submit(command: Command, origin: Origin, now: Instant): Admission {
    this.frontRunner?.see(command, origin, now);
    return this.honest.submit(command, origin, now);
  }

  advance(now: Instant): Effects {
    this.now = now;
    const effects = this.honest.advance(now);
    if (effects.executed.length > 0) this.frontRunner?.forgetExecuted();
    return this.behaviour.isSilent ? { ...effects, messages: [] } : effects;
  }

  receive(from: number, message: Uint8Array, now: Instant): boolean {
    this.frontRunner?.hear(from, message, now);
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

  get load(): number {
    return this.honest.load;
  }

  isPending(digest: Hex): boolean {
    return this.honest.isPending(digest);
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
