// Brings back a replica whose disk was lost or restored. It cannot know all that it signed, so it asks its
// peers how far they are, and signs nothing that it might have signed before.
import { fromHex, type Hex, sha256, toHex } from '../../sdk/protocol/bytes.js';
import { decode, Writer } from '../../sdk/protocol/codec.js';
import type { Engine } from '../consensus/engine.js';
import type { Context, Link } from '../context/context.js';
import type { Proposal } from '../mempool/log.js';
import type { Mempool } from '../mempool/mempool.js';
import type { Candidate } from '../mempool/pool.js';
import type { Notice } from './core.js';
import { encodeReplicaMessage, type RecoveryReport, type ReplicaMessage } from './messages.js';

const ASK_AGAIN_MS = 500;
/** A quorum's reports make it safe. The rest are awaited for a while, as they may know its outstanding log. */
const AWAIT_ALL_MS = 3000;
/**
 * One peer that voted for a forgotten log can be outvoted, but not two if faulty peers stay silent, and a vote cannot
 * be taken back. So while two or more have not reported, no other log is signed in its place for this long.
 */
const AWAIT_VOTERS_MS = 60_000;
const NUDGES_BEFORE_WARNING = 20;

const IN_PROGRESS_KEY = 'recovery';
const ABSTAIN_KEY = 'abstain-through';
/** The nonce of the last recovery, and the highest decision that the lost disk may have held. */
const REACHED_KEY = 'recovery-reached';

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
  notify(level: Notice['level'], message: string): void;
}

/** Marks a database, so that recovery goes on across restarts until it is done. The nonce must be fresh. */
export function markForRecovery(meta: MetaStore, nonce: Hex): void {
  meta.set(IN_PROGRESS_KEY, fromHex(nonce));
}

export const isMarkedForRecovery = (meta: MetaStore): boolean => meta.get(IN_PROGRESS_KEY) !== undefined;

/**
 * Call at the cut of an epoch. If the lost disk may have got past this cut, it may have signed in the next epoch, so
 * the replica must recover there too. Returns whether it must.
 */
export function recoverAcrossCut(meta: MetaStore, cutHeight: number): boolean {
  const reached = meta.get(REACHED_KEY);
  const [nonce, height] = reached ? decode(reached, (reader) => [reader.raw(32), reader.u64()] as const) : [];
  const mark = meta.get(IN_PROGRESS_KEY) ?? (cutHeight <= (height ?? -1) ? nonce : undefined);
  meta.delete(ABSTAIN_KEY);
  meta.delete(REACHED_KEY);
  if (mark) markForRecovery(meta, sha256(mark));
  return mark !== undefined;
}

export class Recovery {
  private nonce: Hex | undefined;
  /** By reporter, this replica's own uncertified log as that peer knows it, and its commands once they are sought. */
  private readonly reported = new Map<number, { proposal?: Proposal; candidates?: Candidate[] }>();
  /** By author, the highest log that is proven to have been proposed. */
  private readonly proposed: number[];
  private readonly answerAtMs = new Map<number, number>();
  private askAtMs = 0;
  private quorumAtMs: number | undefined;
  /** It has its history back, and still abstains from something. */
  private isReturning: boolean;
  /** Peers that did not report may have pinned an older log, so only a new certificate shows that the chain goes on. */
  private ownLogToCertify = 0;
  private nudges = 0;
  /** Known once the reports are in. */
  private targetHeight: number | undefined;

  constructor(
    private readonly context: Context,
    private readonly parts: RecoveryParts,
  ) {
    // A learner signs nothing, so its mark waits for an epoch in which it is a member.
    const marked = context.isMember ? parts.meta.get(IN_PROGRESS_KEY) : undefined;
    this.nonce = marked && toHex(marked);
    this.proposed = context.cluster.replicas.map(() => 0);
    const stored = parts.meta.get(ABSTAIN_KEY);
    if (stored)
      this.abstainThrough(decode(stored, (reader) => reader.list(context.replicas, () => reader.u64())));
    this.isReturning = this.active || this.abstaining;
    if (!this.nonce) return;
    parts.mempool.suspended = true;
    parts.engine.suspend();
    this.abstainThrough(this.proposed.map(() => Number.MAX_SAFE_INTEGER));
  }

  get active(): boolean {
    return this.nonce !== undefined;
  }

  /** It still counts among the f. */
  get abstaining(): boolean {
    return this.context.isMember && (this.parts.engine.status().abstaining || this.awaitedAuthors.length > 0);
  }

  /** The authors whose chains have yet to grow past what this replica may have signed, its own included. */
  get awaitedAuthors(): number[] {
    const { mempool } = this.parts;
    const { self } = this.context;
    const others = this.context.others.filter((peer) => mempool.voters.get(peer)?.abstaining);
    return mempool.logs.chain(self).number < this.ownLogToCertify ? [...others, self] : others;
  }

  answer(peer: number, nonce: Hex): void {
    const { mempool, engine, link } = this.parts;
    // What a replica in recovery knows says nothing about what it has helped to certify.
    if (this.active) return;
    // Each answer lets the peer have a new log pinned, checked and fetched for.
    if (this.context.nowMs < (this.answerAtMs.get(peer) ?? 0)) return;
    this.answerAtMs.set(peer, this.context.nowMs + ASK_AGAIN_MS / 2);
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
    if (report.nonce !== this.nonce || this.reported.has(peer)) return;
    engine.receive(peer, report.engine);
    for (const head of report.heads) mempool.logs.offer(head);
    // An author can sign a log of any number. An honest peer signs only the one after a certificate that it reports.
    const isInReach = ({ log }: Proposal): boolean =>
      log.number <= (mempool.logs.chain(log.author).highest?.number ?? 0) + 1;
    const proposals = report.proposals.filter(
      (proposal) => isInReach(proposal) && mempool.isSigned(proposal),
    );
    for (const { log } of proposals)
      this.proposed[log.author] = Math.max(this.proposed[log.author] ?? 0, log.number);
    this.reported.set(peer, { proposal: proposals.find(({ log }) => log.author === this.context.self) });
  }

  advance(executedHeight: number): void {
    if (this.nonce) {
      this.ask((peer) => !this.reported.has(peer), { kind: 'recover', nonce: this.nonce });
      if (this.targetHeight === undefined && this.hasEnough(this.reported.size))
        this.targetHeight = this.setAbstention(this.nonce);
      if (executedHeight >= (this.targetHeight ?? Number.POSITIVE_INFINITY)) this.takeUpChain();
    } else {
      this.leaveAbstention();
    }
  }

  /** Asks for the logs, and so the rounds, that take this replica past all that it may have signed. */
  private leaveAbstention(): void {
    const { context } = this;
    const { mempool, engine, notify } = this.parts;
    if (!this.isReturning) return;
    if (!this.abstaining) {
      this.isReturning = false;
      notify('info', 'recovery is complete, and this replica votes again');
      return;
    }
    const authors = this.awaitedAuthors;
    const inRounds = engine.status().abstaining;
    if (!this.ask((peer) => inRounds || authors.includes(peer), { kind: 'nudge' })) return;
    if (authors.includes(context.self) && !mempool.author.proposal) mempool.author.nudge();
    if (++this.nudges === NUDGES_BEFORE_WARNING && authors.length > 0) {
      notify(
        'warn',
        `recovery is not complete: it waits for a certified log of replica ${authors.join(', ')}`,
      );
    }
  }

  /** False if it is too soon to ask again. */
  private ask(isAwaited: (peer: number) => boolean, message: ReplicaMessage): boolean {
    const { context } = this;
    if (!context.isDue(this.askAtMs)) return false;
    for (const peer of context.others.filter(isAwaited))
      this.parts.link.send(peer, encodeReplicaMessage(message));
    this.askAtMs = context.nowMs + ASK_AGAIN_MS;
    context.wakeAt(this.askAtMs);
    return true;
  }

  /** All peers, or a quorum after a wait for the rest. */
  private hasEnough(peers: number, waitMs = AWAIT_ALL_MS): boolean {
    const { context } = this;
    if (peers < context.quorum) return false;
    this.quorumAtMs ??= context.nowMs;
    return peers === context.others.length || context.isDue(this.quorumAtMs + waitMs);
  }

  /**
   * Its share vouches for the bodies of its outstanding log, so it must hold them before it asks for votes again. An
   * honest voter can supply them. A report that names a log whose bodies never come is a liar's, and does not count.
   */
  private takeUpChain(): void {
    const { mempool, meta } = this.parts;
    const { pool, fetcher } = mempool;
    const { self } = this.context;
    const own = mempool.logs.chain(self);
    if (own.number < (own.highest?.number ?? 0)) return;
    const reports = [...this.reported.values()];
    const outstanding = reports.filter(({ proposal }) => proposal && own.isNext(proposal.log));
    for (const report of outstanding) {
      if (report.candidates) continue;
      this.quorumAtMs = undefined;
      report.candidates = pool.keep(report.proposal?.log.entries ?? []);
      for (const candidate of report.candidates) fetcher.want(candidate, self, true);
    }
    const complete = outstanding.filter(({ candidates = [] }) => pool.hasBodies(candidates));
    const settled = reports.length - outstanding.length + complete.length;
    const mayMissVoters = complete.length === 0 && this.context.others.length - settled > 1;
    if (!this.hasEnough(settled, mayMissVoters ? AWAIT_VOTERS_MS : AWAIT_ALL_MS)) return;

    // After a second lost disk a liar could show an older log of the same number, which fewer have voted for.
    const votesFor = ({ proposal }: (typeof complete)[number]): number =>
      complete.filter((other) => other.proposal?.log.digest === proposal?.log.digest).length;
    complete.sort((a, b) => votesFor(b) - votesFor(a));
    if (complete[0]?.proposal) mempool.takeUp(complete[0].proposal);
    for (const candidate of reports.flatMap(({ candidates = [] }) => candidates)) pool.letGo(candidate);
    this.reported.clear();
    this.ownLogToCertify = own.number + 1;
    meta.delete(IN_PROGRESS_KEY);
    this.nonce = undefined;
    mempool.suspended = false;
    this.askAtMs = this.context.nowMs;
    this.context.wakeAt(this.askAtMs);
  }

  /** Returns the height to catch up to. */
  private setAbstention(nonce: Hex): number {
    const { meta, mempool, engine } = this.parts;
    // A vote for log k needed a quorum to have voted for k-1, and one of them has reported.
    const numbers = mempool.logs.chains.map(
      (chain, author) => Math.max(chain.highest?.number ?? 0, this.proposed[author] ?? 0) + 1,
    );
    const capped = numbers.map((number) => Math.min(number, Number.MAX_SAFE_INTEGER));
    meta.set(ABSTAIN_KEY, new Writer().list(capped, (out, number) => out.u64(number)).finish());
    this.abstainThrough(capped);
    const { atLeast, atMost } = engine.rejoin();
    meta.set(REACHED_KEY, new Writer().hex(nonce).u64(atMost).finish());
    return atLeast;
  }

  private abstainThrough(numbers: readonly number[]): void {
    for (const [author, voter] of this.parts.mempool.voters) voter.abstainThrough = numbers[author] ?? 0;
  }
}
