// Two-chain HotStuff (Jolteon): proposing, voting and timing out.
import type { Context, Link } from '../../context/context.js';
import type { CreateEngine, Engine, EngineHost, EngineOptions, EngineStatus } from '../engine.js';
import { type Ballot, type Block, ballotFor, buildBlock, voteStatement } from './block.js';
import { BlockSync } from './block-sync.js';
import {
  type BlockPage,
  type BlockProposal,
  decodeHotStuffMessage,
  encodeHotStuffMessage,
  type HotStuffMessage,
  type Progress,
} from './messages.js';
import { Standing } from './standing.js';
import { isValidTc, isValidTimeout, type Timeout, timeoutStatement } from './timeout.js';

export class HotStuff implements Engine {
  private readonly context: Context;
  private readonly link: Link;
  private readonly standing: Standing;
  private readonly sync: BlockSync;
  /** Each replica's latest proposal. Who leads may only be clear once a missing block has come. */
  private readonly proposals = new Map<number, BlockProposal>();
  private consideredRound = 0;
  private gathering: { round: number; sinceMs: number } | undefined;
  /** This replica formed the highest QC, and nobody else has seen it. */
  private owesQc = false;
  private lastVote: Extract<HotStuffMessage, { kind: 'vote' }> | undefined;
  private timeouts = 0;

  constructor(
    private readonly host: EngineHost,
    { context, link, store }: EngineOptions,
  ) {
    this.context = context;
    this.link = link;
    this.standing = new Standing(context, host, store);
    this.sync = new BlockSync(context, this.standing.committer, store);
  }

  receive(from: number, bytes: Uint8Array): void {
    const message = decodeHotStuffMessage(bytes, this.context.replicas);
    const { standing } = this;
    switch (message.kind) {
      case 'proposal':
        this.onProposal(from, message.proposal);
        break;
      case 'vote':
        if (message.ballot.round > standing.safety.highQc.round)
          this.countVote(from, message.ballot, message.share);
        break;
      case 'timeout':
        this.onTimeout(message.round, message.progress, {
          replica: from,
          qcRound: message.progress.qc.round,
          signature: message.signature,
        });
        break;
      case 'progress':
        standing.offer(message.progress);
        break;
      case 'fetch-blocks': {
        const page = this.sync.page(message.fromHeight, message.wanted, standing.safety.highQc);
        this.send(from, { kind: 'blocks', page, progress: standing.progress });
        break;
      }
      case 'blocks':
        this.onBlocks(from, message.page, message.progress);
    }
  }

  advance(): void {
    const { standing } = this;
    this.considerProposals();
    this.propose();
    if (this.owesQc) this.link.broadcast(this.report());
    this.owesQc = false;
    // A timeout can complete a TC, and this replica may lead the round that follows.
    if (this.timeOutIfDue()) this.context.wakeAt(this.context.nowMs);

    const wanted = standing.committer.missing(standing.safety.highQc);
    const request = this.sync.request(wanted);
    if (request) this.send(request.peer, { kind: 'fetch-blocks', fromHeight: request.fromHeight, wanted });
    standing.save();
  }

  peerDecided(peer: number, height: number): void {
    this.sync.peerDecided(peer, height);
  }

  connected(peer: number): void {
    const own = this.standing.pacemaker.timeoutOf(this.context.self);
    this.link.send(peer, own ? this.timeoutMessage().bytes : this.report());
  }

  status(): EngineStatus {
    const { pacemaker, leaders, safety } = this.standing;
    const { round } = pacemaker;
    return { round, leader: leaders.of(round), timeouts: this.timeouts, abstaining: safety.abstaining };
  }

  nextProposer(): number {
    const { pacemaker, leaders, safety } = this.standing;
    return leaders.of(safety.lastVotedRound >= pacemaker.round ? pacemaker.round + 1 : pacemaker.round);
  }

  report(): Uint8Array {
    return encodeHotStuffMessage({ kind: 'progress', progress: this.standing.progress });
  }

  suspend(): void {
    this.standing.safety.abstainUntilRound = Number.MAX_SAFE_INTEGER;
  }

  rejoin(): { atLeast: number; atMost: number } {
    // A vote in round r needed a quorum to have been in r-1, and one of them has reported.
    const { safety, pacemaker, committer } = this.standing;
    safety.abstainUntilRound = Math.max(pacemaker.round + 1, safety.lastVotedRound);
    safety.lastVotedRound = safety.abstainUntilRound;
    this.standing.save();
    // A decided block's QC was held by a quorum, and every later QC extends that block.
    return { atLeast: committer.commitQc ? committer.commitQc.height - 1 : 0, atMost: safety.highQc.height };
  }

  private send(to: number, message: HotStuffMessage): void {
    this.link.send(to, encodeHotStuffMessage(message));
  }

  private onProposal(from: number, proposal: BlockProposal): void {
    const { standing } = this;
    const { block } = proposal;
    if (block.author !== from || !standing.isValid(block.qc)) return;
    standing.adoptQc(block.qc);
    standing.offerTc(proposal.tc);
    if (!this.countVote(from, ballotFor(block), proposal.share)) return;
    if (block.round > (this.proposals.get(from)?.block.round ?? 0)) this.proposals.set(from, proposal);
    this.considerProposals();
  }

  private considerProposals(): void {
    const { standing } = this;
    const { committer, safety, pacemaker, leaders } = standing;
    // Links overtake each other, so a block often comes after the QC for it.
    for (let id = committer.missing(safety.highQc); id; id = committer.missing(safety.highQc)) {
      const late = [...this.proposals.values()].find(({ block }) => block.id === id);
      if (!late || !this.addCertified(late.block)) break;
    }

    const { round } = pacemaker;
    const proposal = this.proposals.get(leaders.of(round));
    if (proposal?.block.round !== round || this.consideredRound === round) return;
    this.consideredRound = round;
    const { block, tc } = proposal;
    if (!this.namesEnough(block) || !this.host.validate(block.payload)) return;
    if (tc && !isValidTc(this.context.cluster, tc)) return;
    if (!safety.tryVote(block, round, tc)) return;
    const share = this.vote(block);
    const next = leaders.of(round + 1);
    this.lastVote = { kind: 'vote', ballot: ballotFor(block), share };
    if (next !== this.context.self) this.send(next, this.lastVote);
  }

  /** A short list would let a faulty author choose the leader that is drawn from it. */
  private namesEnough({ heard }: Block): boolean {
    const isRising = heard.every((replica, i) => replica > (heard[i - 1] ?? -1));
    return heard.length === 0 || (isRising && heard.length >= this.context.quorum);
  }

  private vote(block: Block): Uint8Array {
    const { certificates, cluster, self } = this.context;
    const ballot = ballotFor(block);
    const share = certificates.share(voteStatement(cluster.epochId, ballot));
    this.standing.committer.add(block);
    this.countVote(self, ballot, share);
    return share;
  }

  private countVote(from: number, ballot: Ballot, share: Uint8Array): boolean {
    const { votes, safety } = this.standing;
    if (!votes.add(from, ballot, share)) return false;
    const qc = ballot.round > safety.highQc.round ? votes.certify(ballot) : undefined;
    if (qc) {
      this.standing.adoptQc(qc);
      this.owesQc = true;
    }
    return true;
  }

  private propose(): void {
    const { context, host, standing } = this;
    const { pacemaker, safety } = standing;
    const { round, tc } = pacemaker;
    if (standing.leaders.of(round) !== context.self || !safety.mayVoteIn(round) || !host.hasWork()) return;
    const undecided = standing.undecided();
    if (this.gathering?.round !== round) this.gathering = { round, sinceMs: context.nowMs };
    if (!context.isDue(this.gathering.sinceMs + host.gatherMs(undecided))) return;

    const block = buildBlock(
      { round, author: context.self, qc: safety.highQc, heard: this.heard() },
      host.build(undecided),
    );
    if (!safety.tryVote(block, round, tc)) return;
    this.link.broadcast(
      encodeHotStuffMessage({ kind: 'proposal', proposal: { block, share: this.vote(block), tc } }),
    );
    this.owesQc = false;
  }

  private heard(): number[] {
    const { pacemaker, safety, votes } = this.standing;
    if (this.context.certificates.signers(safety.highQc.certificate)) return [];
    const heard = pacemaker.tc?.timeouts.map(({ replica }) => replica) ?? votes.votersIn(safety.highQc.round);
    return heard.length >= this.context.quorum ? heard : [];
  }

  private timeOutIfDue(): boolean {
    const { pacemaker, safety, committer, leaders } = this.standing;
    const { round } = pacemaker;
    if (safety.abstaining) return false;
    const wait = {
      hasWork: this.host.hasWork(),
      committedRound: committer.head.round,
      leader: leaders.of(round),
      awaited: this.nextProposer(),
      gatherMs: this.host.longestGatherMs(),
    };
    const isDue = pacemaker.shouldTimeOut(wait);
    if (pacemaker.shouldHurry(wait, this.lastVote?.ballot.round === round)) this.hurry(round, wait.leader);
    if (!isDue) return false;
    if (!safety.tryTimeout(round)) return false;
    if (!pacemaker.timeoutOf(this.context.self)) this.timeouts++;
    const { bytes, timeout } = this.timeoutMessage();
    this.link.broadcast(bytes);
    this.countTimeout(timeout);
    return true;
  }

  /**
   * Goes round what a faulty replica can withhold: work from this round's leader, or the QC as the next one. So the
   * round of an honest leader succeeds, and a timeout tells against the leader of that very round.
   */
  private hurry(round: number, leader: number): void {
    if (this.lastVote?.ballot.round === round) this.link.broadcast(encodeHotStuffMessage(this.lastVote));
    else if (leader !== this.context.self) this.host.remind(leader);
  }

  private timeoutMessage(): { bytes: Uint8Array; timeout: Timeout } {
    const { cluster, key, self } = this.context;
    const { progress, pacemaker } = this.standing;
    const signature = key.sign(timeoutStatement(cluster.epochId, pacemaker.round, progress.qc.round));
    const bytes = encodeHotStuffMessage({ kind: 'timeout', round: pacemaker.round, signature, progress });
    return { bytes, timeout: { replica: self, qcRound: progress.qc.round, signature } };
  }

  private onTimeout(round: number, progress: Progress, timeout: Timeout): void {
    const { standing } = this;
    standing.offer(progress);
    // The sender may have missed the last certificate, and an idle cluster would never send another.
    if (round < standing.pacemaker.round || !this.host.hasWork())
      this.link.send(timeout.replica, this.report());
    if (round !== standing.pacemaker.round || timeout.qcRound > standing.safety.highQc.round) return;
    if (isValidTimeout(this.context.cluster, round, timeout)) this.countTimeout(timeout);
  }

  private countTimeout(timeout: Timeout): void {
    const { pacemaker, leaders } = this.standing;
    const tc = pacemaker.count(timeout);
    if (!tc) return;
    pacemaker.finish(tc.round, tc);
    const leader = leaders.of(pacemaker.round);
    if (leader !== this.context.self) this.link.send(leader, this.report());
  }

  private onBlocks(from: number, page: BlockPage, progress: Progress): void {
    const { standing } = this;
    const { committer, safety } = standing;
    const before = committer.head;
    let added = false;
    if (page.wanted && page.wanted.id === committer.missing(safety.highQc))
      added = this.addCertified(page.wanted);
    const sound = this.sync.isLinked(page) && standing.isValid(page.anchor);
    if (sound) {
      for (const block of page.blocks) added = standing.addCertified(block) || added;
      standing.adoptQc(page.anchor);
    }
    standing.offer(progress);
    for (const payload of standing.undecided()) this.host.validate(payload);
    const gain = Math.max(Number(added), committer.head.height - before.height);
    this.sync.answered(from, gain, sound ? page.blocks.at(-1) : undefined);
  }

  private addCertified(block: Block): boolean {
    // The host learns of its work from the payloads that it validates.
    this.host.validate(block.payload);
    return this.standing.addCertified(block);
  }
}

export const createHotStuff: CreateEngine = (host, options) => new HotStuff(host, options);
