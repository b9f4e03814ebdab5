// Where this replica stands: its round, its highest QC and its committed head. Only certificates move it.
import { equalBytes } from '../../../sdk/protocol/bytes.js';
import type { Context } from '../../context/context.js';
import type { EngineHost, EngineStore } from '../engine.js';
import { type Block, GENESIS_QC, isValidQc, type Qc, readDecision, voteStatement } from './block.js';
import { Committer } from './committer.js';
import { Journal } from './journal.js';
import { Leaders, leaderMemory } from './leaders.js';
import type { Progress } from './messages.js';
import { Pacemaker } from './pacemaker.js';
import { Safety } from './safety.js';
import { highestQcRound, isValidTc, type Tc } from './timeout.js';
import { VoteCollector } from './vote-collector.js';

export class Standing {
  readonly safety: Safety;
  readonly pacemaker: Pacemaker;
  readonly leaders: Leaders;
  readonly committer: Committer;
  readonly votes: VoteCollector;
  private readonly journal: Journal;

  constructor(
    private readonly context: Context,
    private readonly host: EngineHost,
    store: EngineStore,
  ) {
    this.safety = new Safety(GENESIS_QC, context.isMember);
    this.pacemaker = new Pacemaker(context);
    this.leaders = new Leaders(context);
    this.votes = new VoteCollector(context);
    this.journal = new Journal(store);
    this.committer = new Committer((decision, block) => {
      this.leaders.committed(block);
      host.deliver(decision);
    });
    this.restore(store);
  }

  get progress(): Progress {
    const { highQc } = this.safety;
    const { commitQc } = this.committer;
    return {
      qc: highQc,
      tc: this.pacemaker.tc,
      commit: commitQc?.round === highQc.round ? undefined : commitQc,
    };
  }

  isValid(qc: Qc): boolean {
    const { cluster, certificates } = this.context;
    const known = this.safety.highQc;
    const isKnown =
      qc.round === known.round &&
      equalBytes(qc.certificate, known.certificate) &&
      equalBytes(voteStatement(cluster.epochId, qc), voteStatement(cluster.epochId, known));
    return isKnown || isValidQc(qc, cluster.epochId, certificates);
  }

  /** Takes a valid QC. */
  adoptQc(qc: Qc): void {
    if (qc.round > this.safety.highQc.round) {
      if (this.context.certificates.shareIn(qc.certificate, this.context.self))
        this.sawOwnSignature(qc.round);
      this.votes.inspect(qc);
    }
    this.safety.adopt(qc);
    this.pacemaker.finish(qc.round);
    this.committer.certified(qc);
  }

  /** A TC counts only with a QC as high as it reports, or a leader could be left unable to propose. */
  offerTc(tc: Tc | undefined): void {
    if (!tc || tc.round < this.pacemaker.round || highestQcRound(tc) > this.safety.highQc.round) return;
    if (!isValidTc(this.context.cluster, tc)) return;
    if (tc.timeouts.some(({ replica }) => replica === this.context.self)) this.sawOwnSignature(tc.round);
    this.pacemaker.finish(tc.round, tc);
  }

  /** Takes what is new and valid in a peer's certificates. */
  offer({ qc, tc, commit }: Progress): void {
    const committedRound = this.committer.commitQc?.round ?? 0;
    if (commit && commit.round > committedRound && this.isValid(commit)) this.adoptQc(commit);
    if (qc.round > committedRound && this.isValid(qc)) this.adoptQc(qc);
    this.offerTc(tc);
  }

  /** Takes a block that a valid QC names. True if it was new. */
  addCertified(block: Block): boolean {
    if (block.author === this.context.self) this.sawOwnSignature(block.round);
    this.adoptQc(block.qc);
    return this.committer.add(block);
  }

  /** The payloads between the committed head and the highest QC, as far as they are held. */
  undecided(): Uint8Array[] {
    const { block, round } = this.safety.highQc;
    return this.committer.branch(block, round).blocks.map(({ payload }) => payload);
  }

  save(): void {
    const { lastVotedRound, abstainUntilRound } = this.safety;
    this.journal.save({ lastVotedRound, abstainUntilRound, progress: this.progress }, this.committer.blocks);
  }

  private sawOwnSignature(round: number): void {
    if (round > this.safety.lastVotedRound && round > this.safety.abstainUntilRound) {
      this.context.haltForStaleDisk(`a vote in round ${round}`);
    }
  }

  private restore(store: EngineStore): void {
    const { committer, leaders, safety } = this;
    const { replicas, faults } = this.context;
    const memory = leaderMemory(faults);
    const from = Math.max(1, store.decidedHeight() - memory);
    for (const decision of store.decisions(from, memory + 1, Number.POSITIVE_INFINITY)) {
      const { block, commit } = readDecision(decision, replicas);
      leaders.committed(block);
      committer.head = block;
      committer.headProof = commit;
    }
    const { state, blocks } = this.journal.load(replicas);
    for (const block of blocks) {
      committer.add(block);
      this.host.validate(block.payload);
    }
    if (!state) return;
    safety.lastVotedRound = state.lastVotedRound;
    safety.abstainUntilRound = state.abstainUntilRound;
    const { qc, tc, commit } = state.progress;
    if (commit) this.adoptQc(commit);
    this.adoptQc(qc);
    if (tc) this.pacemaker.finish(tc.round, tc);
  }
}
