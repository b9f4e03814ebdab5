// Derives the order again from certified logs, and compares it with what the replicas signed.
import { type Cluster, quorumSize } from '../../sdk/protocol/cluster.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import type { Block } from '../consensus/hotstuff/block.js';
import { decodeOrderBatch, type OrderBatch } from '../consensus/order-batch.js';
import type { CertificateVerifier } from '../crypto/certificates.js';
import { createVerifier } from '../crypto/scheme.js';
import type { Log } from '../mempool/log.js';
import { OrderingRule } from '../ordering/rule.js';
import { AuditScratch } from '../storage/audit-scratch.js';
import { ChainReader } from './chains.js';
import { proveConflict } from './conflicts.js';
import { DecidedBlocks } from './decisions.js';
import { DisagreementMeter } from './disagreement.js';
import { type AuditReport, type Outcome, type Place, type Progress, type Proof, Stop } from './report.js';
import { SequenceCheck } from './sequence.js';
import { SignedOrder } from './signed-order.js';
import { type Source, Sources } from './sources.js';
import { Verdicts } from './verdicts.js';

/** Derived positions wait until there are enough to be worth a page and its receipt. */
const MATCH_POSITIONS = 1000;

export interface AuditOptions {
  cluster: Cluster;
  /** By replica. */
  sources: readonly Source[];
  /** The replica to read from first. */
  firstSource?: number;
  /** By position, the seed of a sender who holds that its command was wrongly called void. */
  seeds?: ReadonlyMap<number, Uint8Array>;
  onProgress?: (progress: Progress) => void;
}

export async function audit(options: AuditOptions): Promise<AuditReport> {
  const scratch = new AuditScratch();
  try {
    return await new Audit(options, scratch).run();
  } finally {
    scratch.close();
  }
}

class Audit {
  private readonly cluster: Cluster;
  private readonly verifier: CertificateVerifier;
  private readonly sources: Sources;
  private readonly chains: ChainReader[];
  private readonly verdicts: Verdicts;
  private readonly signed: SignedOrder;
  private readonly rule: OrderingRule;
  private readonly sequences: SequenceCheck;
  private readonly meter: DisagreementMeter;
  private readonly paths = { normal: 0, safe: 0, forced: 0 };
  private readonly counts = { signedPositions: 0, blocks: 0, logs: 0 };
  /** Derived, and not yet compared. */
  private unmatched: Place[] = [];
  private timestamp = 0;

  constructor(
    private readonly options: AuditOptions,
    scratch: AuditScratch,
  ) {
    const { cluster } = options;
    const replicas = cluster.replicas.length;
    this.cluster = cluster;
    this.verifier = createVerifier(cluster);
    this.sources = new Sources(options.sources, options.firstSource ?? 0);
    this.chains = cluster.replicas.map(
      (_, author) => new ChainReader(cluster, this.verifier, this.sources, author),
    );
    this.verdicts = new Verdicts(cluster, options.seeds ?? new Map());
    this.signed = new SignedOrder(cluster, this.sources, this.verdicts);
    this.rule = new OrderingRule({ replicas, strategy: cluster.strategy, released: scratch });
    this.sequences = new SequenceCheck(scratch);
    this.meter = new DisagreementMeter(replicas);
  }

  async run(): Promise<AuditReport> {
    const outcome = await this.check().catch((error: unknown) => {
      if (error instanceof Stop) return error.outcome;
      throw error;
    });
    const proofs = [...(await this.conflicts()), ...this.sequences.proofs.values()];
    return {
      ...outcome,
      cluster: this.cluster.id,
      ...this.progress,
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

  /** How many signed positions are still to be derived. */
  private get missing(): number {
    return this.counts.signedPositions - this.signed.position - this.unmatched.length;
  }

  private async check(): Promise<Outcome> {
    const ends = await this.signed.findEnds();
    this.counts.signedPositions = Math.max(0, ...ends);
    try {
      await this.derive();
    } finally {
      // What was derived before the sources ran dry still counts, and a difference in it comes first.
      await this.match(1);
    }
    // Any one replica may have cut its history short, but a quorum holds f+1 that have not.
    const { length } = this.cluster.replicas;
    if (ends.length >= quorumSize(length)) return { verdict: 'verified' };
    const reason = `${ends.length} of ${length} replicas showed where the history ends, and ${quorumSize(length)} must`;
    return { verdict: 'incomplete', reason };
  }

  private async derive(): Promise<void> {
    const decided = new DecidedBlocks(this.cluster, this.verifier, this.sources);
    while (this.missing > 0) {
      for (const block of await decided.next()) {
        await this.apply(block);
        await this.match(MATCH_POSITIONS);
        if (this.missing === 0) return;
      }
    }
  }

  /** As a replica's executor does: one order-batch at a time, since the cuts affect the order. */
  private async apply(block: Block): Promise<void> {
    const logs: Log[] = [];
    for (const head of this.batchOf(block)) {
      logs.push(...(await (this.chains[head.author] as ChainReader).agree(head, block.height)));
    }
    for (const log of logs) {
      this.sequences.add(log);
      this.meter.add(log);
    }
    for (const { digest, path, timestamp } of this.rule.apply(logs).released.slice(0, this.missing)) {
      this.timestamp = Math.max(this.timestamp, timestamp);
      this.unmatched.push({ digest, path, timestamp: this.timestamp });
    }
    this.counts.blocks++;
    this.counts.logs += logs.length;
    this.options.onProgress?.(this.progress);
  }

  private batchOf(block: Block): OrderBatch {
    try {
      return decodeOrderBatch(block.payload, this.cluster.replicas.length);
    } catch (error) {
      if (!(error instanceof FormatError)) throw error;
      throw new Stop({
        verdict: 'broken',
        reason: `block ${block.height} holds no order-batch: ${error.message}`,
      });
    }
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
    await this.sources.each(async (source) => {
      for (const conflict of await source.conflicts()) {
        const proof = proveConflict(conflict, this.cluster, this.verifier);
        proofs.set(`${proof.replica}/${proof.kind}`, proof);
      }
    });
    return [...proofs.values()];
  }
}
