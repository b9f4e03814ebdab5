// Derives the order again from certified logs, and compares it with what the replicas signed.
import { quorumSize } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { createVerifier } from '../crypto/scheme.js';
import type { Picked } from '../ordering/types.js';
import { AuditScratch } from '../storage/audit-scratch.js';
import { type Ending, endingOf } from './boundaries.js';
import { proveConflict } from './conflicts.js';
import { Derivation } from './derivation.js';
import { DisagreementMeter } from './disagreement.js';
import { type AskOthers, gatherClaims } from './ends.js';
import {
  type AuditReport,
  type Outcome,
  type Place,
  type Progress,
  type Proof,
  type SnapshotSummary,
  Stop,
} from './report.js';
import { SequenceCheck } from './sequence.js';
import { SignedOrder } from './signed-order.js';
import { type Choice, chooseSnapshot, fetchSnapshot } from './snapshot-start.js';
import { type SourceAt, Sources } from './sources.js';
import { Verdicts } from './verdicts.js';

/** Derived positions wait until there are enough to be worth a page and its receipt. */
const MATCH_POSITIONS = 1000;

/** The replicas may prune what an audit is about to read. It then begins again, with the next of these. */
const CHOICES: Choice[] = ['oldest', 'oldest-held', 'oldest-held', 'newest-held', 'newest-held'];

export interface AuditOptions {
  /** It is extended with the links that the replicas serve. */
  epochs: Epochs;
  sourceAt: SourceAt;
  askOthers?: AskOthers;
  /** The number of the replica to read from first. */
  firstSource?: number;
  /** By position, the seed of a sender who holds that its command was wrongly called void. */
  seeds?: ReadonlyMap<number, Uint8Array>;
  /** Begins at the oldest snapshot that f+1 members have signed, if there is one. */
  fromSnapshot?: boolean;
  onProgress?: (progress: Progress) => void;
}

export async function audit(options: AuditOptions): Promise<AuditReport> {
  const sources = new Sources(options.epochs, options.sourceAt, options.firstSource);
  for (const choices = options.fromSnapshot ? [...CHOICES] : []; ; ) {
    const scratch = new AuditScratch();
    try {
      const report = await new Audit(options, sources, scratch, choices.shift()).run();
      if (report.verdict !== 'incomplete' || !report.pruned || choices.length === 0) return report;
    } finally {
      scratch.close();
    }
  }
}

class Audit {
  private readonly epochs: Epochs;
  private readonly verdicts: Verdicts;
  private readonly signed: SignedOrder;
  private readonly sequences: SequenceCheck;
  private readonly meter = new DisagreementMeter();
  private readonly paths = { normal: 0, safe: 0, forced: 0 };
  private readonly counts = { signedPositions: 0, blocks: 0, logs: 0 };
  /** Derived, and not yet compared. */
  private unmatched: Place[] = [];
  private timestamp = 0;
  private snapshot: SnapshotSummary | undefined;

  constructor(
    private readonly options: AuditOptions,
    private readonly sources: Sources,
    private readonly scratch: AuditScratch,
    private readonly choice: Choice | undefined,
  ) {
    const { epochs } = options;
    this.epochs = epochs;
    this.verdicts = new Verdicts(epochs, options.seeds ?? new Map());
    this.signed = new SignedOrder(epochs, this.sources, this.verdicts);
    this.sequences = new SequenceCheck(scratch);
  }

  async run(): Promise<AuditReport> {
    const outcome = await this.check().catch((error: unknown) => {
      if (error instanceof Stop) return error.outcome;
      throw error;
    });
    const proofs = [...(await this.conflicts()), ...this.sequences.proofs.values()];
    return {
      ...outcome,
      cluster: this.epochs.first.id,
      ...(this.snapshot && { fromSnapshot: this.snapshot }),
      ...this.progress,
      epochs: this.epochs.all.map(({ epoch, epochId, after, numbers, restart }) => ({
        epoch,
        id: epochId,
        after,
        replicas: numbers,
        ...(restart && { restart: true }),
      })),
      switches: this.signed.switches,
      paths: this.paths,
      sealing: this.verdicts.counts,
      seeds: this.verdicts.seedChecks,
      proofs: proofs.sort((a, b) => a.replica - b.replica || a.kind.localeCompare(b.kind)),
      suspicion: this.meter.finish(),
      sources: this.sources.named,
    };
  }

  private get progress(): Progress {
    return { positions: this.signed.position, ...this.counts };
  }

  /** The last position that is derived. */
  private get derived(): number {
    return this.signed.position + this.unmatched.length;
  }

  private async check(): Promise<Outcome> {
    const resumed = this.choice && (await this.resume(this.choice));
    const ends = await this.signed.findEnds(
      await gatherClaims(this.epochs, this.sources, this.options.askOthers),
    );
    const { replicas, after } = this.epochs.newest;
    this.counts.signedPositions = Math.max(after, this.derived, ...ends);
    try {
      await this.derive(resumed ?? this.enter(this.epochs.at(0), []));
    } finally {
      // What was derived before the sources ran dry still counts, and a difference in it comes first.
      await this.match(1);
    }
    // Any one replica may have cut its history short, but a quorum holds f+1 that have not.
    const { length } = replicas;
    if (ends.length >= quorumSize(length)) return { verdict: 'verified' };
    const reason = `${ends.length} of ${length} replicas showed where the history ends, and ${quorumSize(length)} must`;
    return { verdict: 'incomplete', reason };
  }

  /** Undefined if no snapshot is signed yet. */
  private async resume(choice: Choice): Promise<Derivation | undefined> {
    const { epochs, sources } = this;
    // For the links, without which no signature can be checked.
    await gatherClaims(epochs, sources, this.options.askOthers);
    const snapshot = await chooseSnapshot(epochs, sources, choice);
    if (!snapshot) return undefined;
    const epoch = epochs.get(snapshot.epoch) as Epoch;
    const start = await fetchSnapshot(snapshot, epoch, sources, this.scratch);
    const derivation = this.enter(epoch, start.parked);
    await derivation.resume(start);
    this.snapshot = snapshot;
    this.signed.resumeAfter(start.header);
    this.timestamp = start.header.timestamp;
    return derivation;
  }

  private async derive(first: Derivation): Promise<void> {
    let derivation = first;
    while (this.derived < this.counts.signedPositions) {
      const ending = await this.apply(derivation);
      // A page ends with its epoch, so that the members of that epoch vouch for it.
      await this.match(ending ? 1 : MATCH_POSITIONS);
      if (ending?.failure) throw new Stop(ending.failure);
      if (ending) derivation = this.enter(ending.next, ending.next.restart ? [] : derivation.parked);
    }
  }

  private enter(epoch: Epoch, parked: readonly Picked[]): Derivation {
    this.meter.enter(epoch.numbers);
    return new Derivation(epoch, this.sources, this.scratch, parked);
  }

  /** Derives one order-batch, and says if the epoch ends there. */
  private async apply(derivation: Derivation): Promise<Ending | undefined> {
    const { epoch } = derivation;
    const before = this.derived;
    // A restart may follow an epoch that has no positions.
    const atOnce = endingOf(this.epochs, epoch, before, before);
    if (atOnce) return atOnce;
    const { logs, released } = await derivation.next();
    // Without the start of a chain, an honest rival for an old slot looks like a first entry that comes too late.
    const hasWholeChains = this.snapshot?.epoch !== epoch.epoch || this.snapshot.height === 0;
    for (const log of logs) {
      if (hasWholeChains) this.sequences.add(epoch, log);
      this.meter.add(log);
    }
    const ending = endingOf(this.epochs, epoch, before, before + released.length);
    const last = ending?.next.after ?? this.counts.signedPositions;
    for (const { digest, path, timestamp } of released.slice(0, last - before)) {
      this.timestamp = Math.max(this.timestamp, timestamp);
      this.unmatched.push({ digest, path, timestamp: this.timestamp });
    }
    this.counts.blocks++;
    this.counts.logs += logs.length;
    this.options.onProgress?.(this.progress);
    return ending;
  }

  /** Compares while at least so many positions wait. */
  private async match(least: number): Promise<void> {
    while (this.unmatched.length >= least) {
      const before = this.signed.position;
      // They are taken out meanwhile, so that a comparison that ends the audit is not made twice.
      const waiting = this.unmatched.splice(0);
      try {
        await this.signed.match(waiting.slice(0, MATCH_POSITIONS));
      } finally {
        for (const { path } of waiting.splice(0, this.signed.position - before)) this.paths[path]++;
      }
      this.unmatched = waiting;
      this.options.onProgress?.(this.progress);
    }
  }

  private async conflicts(): Promise<Proof[]> {
    const proofs = new Map<string, Proof>();
    for (const epoch of this.epochs.all) {
      const verifier = createVerifier(epoch);
      await this.sources.each(async (source) => {
        for (const conflict of await source.conflicts(epoch.epoch)) {
          const proof = proveConflict(conflict, epoch, verifier);
          proofs.set(`${proof.replica}/${proof.kind}`, proof);
        }
      });
    }
    return [...proofs.values()];
  }
}
