// Brings back a replica whose disk was lost or restored. It cannot know all that it signed, so it asks its
// peers how far they are, and signs nothing that it might have signed before.
import { fromHex, type Hex, toHex } from '../../sdk/protocol/bytes.js';
import { decode, Writer } from '../../sdk/protocol/codec.js';
import type { Engine } from '../consensus/engine.js';
import type { Proposal } from '../mempool/log.js';
import type { Mempool } from '../mempool/mempool.js';
import type { Context, Link } from '../runtime/context.js';
import { encodeReplicaMessage, type RecoveryReport } from './messages.js';

const ASK_AGAIN_MS = 500;
/** A quorum's reports make it safe. The rest are awaited for a while, as they may know its outstanding log. */
const AWAIT_ALL_MS = 3000;

const IN_PROGRESS_KEY = 'recovery';
const ABSTAIN_KEY = 'abstain-through';

export interface MetaStore {
  get(key: string): Uint8Array | undefined;
  set(key: string, value: Uint8Array): void;
  delete(key: string): void;
}

export interface RecoveryParts {
  link: Link;
  meta: MetaStore;
  mempool: Mempool;
  engine: Engine;
}

/** Marks a database, so that recovery goes on across restarts until it is done. The nonce must be fresh. */
export function markForRecovery(meta: MetaStore, nonce: Hex): void {
  meta.set(IN_PROGRESS_KEY, fromHex(nonce));
}

export class Recovery {
  private nonce: Hex | undefined;
  private readonly reported = new Set<number>();
  /** By author, the highest log that is proven to have been proposed. */
  private readonly proposed: number[];
  private ownProposal: Proposal | undefined;
  private askAtMs = 0;
  private quorumAtMs: number | undefined;
  /** Known once the reports are in. */
  private targetHeight: number | undefined;

  constructor(
    private readonly context: Context,
    private readonly parts: RecoveryParts,
  ) {
    const marked = parts.meta.get(IN_PROGRESS_KEY);
    this.nonce = marked && toHex(marked);
    this.proposed = context.cluster.replicas.map(() => 0);
    const stored = parts.meta.get(ABSTAIN_KEY);
    if (stored)
      this.abstainThrough(decode(stored, (reader) => reader.list(context.replicas, () => reader.u64())));
    if (!this.nonce) return;
    parts.mempool.suspended = true;
    parts.engine.suspend();
    this.abstainThrough(this.proposed.map(() => Number.MAX_SAFE_INTEGER));
  }

  get active(): boolean {
    return this.nonce !== undefined;
  }

  answer(peer: number, nonce: Hex): void {
    const { mempool, engine, link } = this.parts;
    // What a replica in recovery knows says nothing about what it has helped to certify.
    if (this.active) return;
    mempool.voters.get(peer)?.forgetUnvoted();
    const heads = mempool.logs.chains.flatMap((chain) => chain.highest ?? []);
    const signed = [mempool.author.proposal, ...[...mempool.voters.values()].map((voter) => voter.voted)];
    const report = {
      nonce,
      engine: engine.report(),
      heads,
      proposals: signed.flatMap((proposal) => proposal ?? []),
    };
    link.send(peer, encodeReplicaMessage({ kind: 'report', report }));
  }

  receive(peer: number, report: RecoveryReport): void {
    const { mempool, engine } = this.parts;
    if (report.nonce !== this.nonce || this.targetHeight !== undefined) return;
    engine.receive(peer, report.engine);
    for (const head of report.heads) mempool.logs.offer(head);
    for (const proposal of report.proposals) {
      const { author, number } = proposal.log;
      if (number <= (this.proposed[author] ?? 0) || !mempool.isSigned(proposal)) continue;
      this.proposed[author] = number;
      if (author === this.context.self) this.ownProposal = proposal;
    }
    this.reported.add(peer);
  }

  /** True in the turn in which the replica has its history and its own chain back. */
  advance(executedHeight: number): boolean {
    const { mempool, meta } = this.parts;
    if (!this.nonce) return false;
    this.targetHeight ??= this.gather(this.nonce);
    if (this.targetHeight === undefined || executedHeight < this.targetHeight) return false;
    const own = mempool.logs.chain(this.context.self);
    if (own.number < (own.highest?.number ?? 0)) return false;
    if (this.ownProposal && own.isNext(this.ownProposal.log)) {
      // Its share vouches for the bodies, so it must hold them before it asks for votes again.
      if (mempool.takeUp(this.ownProposal).some((candidate) => candidate.bodyId === undefined)) return false;
    }
    meta.delete(IN_PROGRESS_KEY);
    this.nonce = undefined;
    mempool.suspended = false;
    return true;
  }

  /** Asks until enough peers have reported, and then returns the height to catch up to. */
  private gather(nonce: Hex): number | undefined {
    const { context, reported } = this;
    const { link, meta, mempool, engine } = this.parts;
    if (reported.size >= context.quorum) this.quorumAtMs ??= context.nowMs;
    const waitedEnough = this.quorumAtMs !== undefined && context.isDue(this.quorumAtMs + AWAIT_ALL_MS);
    if (reported.size < context.others.length && !waitedEnough) {
      if (context.isDue(this.askAtMs)) {
        const ask = encodeReplicaMessage({ kind: 'recover', nonce });
        for (const peer of context.others) if (!reported.has(peer)) link.send(peer, ask);
        this.askAtMs = context.nowMs + ASK_AGAIN_MS;
        context.wakeAt(this.askAtMs);
      }
      return undefined;
    }
    // A vote for log k needed a quorum to have voted for k-1, and one of them has reported.
    const numbers = mempool.logs.chains.map(
      (chain, author) => Math.max(chain.highest?.number ?? 0, this.proposed[author] ?? 0) + 1,
    );
    const capped = numbers.map((number) => Math.min(number, Number.MAX_SAFE_INTEGER));
    meta.set(ABSTAIN_KEY, new Writer().list(capped, (out, number) => out.u64(number)).finish());
    this.abstainThrough(capped);
    return engine.rejoin();
  }

  private abstainThrough(numbers: readonly number[]): void {
    for (const [author, voter] of this.parts.mempool.voters) voter.abstainThrough = numbers[author] ?? 0;
  }
}
