// One sealed command at its final position, from this replica's answer to the verdict.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { Verdict } from '../../sdk/protocol/sealing/record.js';
import { complaintStatement, Seal, sealingTerms } from '../../sdk/protocol/sealing/seal.js';
import { interpolate, type Share } from '../../sdk/protocol/sealing/shamir.js';
import type { Context } from '../context/context.js';
import { verifySignature } from '../crypto/ed25519.js';
import { sodiumPrimitives } from '../crypto/sealing.js';
import type { Answer, Evidence } from './messages.js';

export interface SealedCommand extends Slot {
  position: number;
  digest: Hex;
  size: number;
  /** From the disk, since a batch's envelopes together may be too large to keep. */
  readEnvelope(): Uint8Array;
}

export class Opening {
  verdict: Verdict | undefined;
  /** None for a verdict that follows from the envelope alone. */
  evidence: Evidence | undefined;
  own: Answer | undefined;
  private readonly seal: Seal;
  private readonly header: Uint8Array;
  /** The members whose answer has come. An honest one has only one. */
  private readonly heard = new Set<number>();
  /** Not checked until there are enough of a kind, so that f faulty members cost nothing. */
  private readonly answers: Record<Answer['kind'], Share[]> = { share: [], complaint: [] };
  private readonly checked = { share: 0, complaint: 0 };

  constructor(
    private readonly context: Context,
    readonly command: SealedCommand,
  ) {
    const envelope = command.readEnvelope();
    this.seal = new Seal(sodiumPrimitives, sealingTerms(context.cluster), command);
    this.header = new Uint8Array(envelope.subarray(0, this.seal.headerBytes));
    const verdict = this.seal.verdictAtOnce(envelope);
    this.verdict = verdict && { verdict };
  }

  answer(): Answer {
    const { self, key, cluster } = this.context;
    const { position, digest } = this.command;
    const share = this.seal.unbox(this.header, self, key);
    const bytes = share ?? key.sign(complaintStatement(cluster.id, digest));
    this.own = { position, digest, kind: share ? 'share' : 'complaint', bytes };
    this.hear(self, this.own);
    return this.own;
  }

  hear(from: number, { digest, kind, bytes }: Answer): void {
    if (this.verdict || digest !== this.command.digest || this.heard.has(from)) return;
    this.heard.add(from);
    this.answers[kind].push([from, bytes]);
  }

  get mayConclude(): boolean {
    const { share, complaint } = this.answers;
    return !this.verdict && Math.max(share.length, complaint.length) > this.context.faults;
  }

  /** Reaches the verdict if f+1 answers of one kind hold, and forgets those that do not. */
  conclude(): void {
    const { faults } = this.context;
    for (const kind of ['share', 'complaint'] as const) {
      const list = this.answers[kind];
      while (list.length > faults && this.checked[kind] <= faults) {
        if (this.holds(kind, list[this.checked[kind]] as Share)) this.checked[kind]++;
        else list.splice(this.checked[kind], 1);
      }
      if (this.checked[kind] <= faults) continue;
      this.settle({ kind, list: list.slice(0, faults + 1).sort(([a], [b]) => a - b) });
      return;
    }
  }

  /** Takes a peer's evidence. False if it proves nothing. */
  consider(evidence: Evidence): boolean {
    if (evidence.kind === 'seed') return this.tryToOpen(evidence.seed);
    const { kind, list } = evidence;
    const isSound =
      list.length === this.context.faults + 1 &&
      list.every((answer, i) => answer[0] > (list[i - 1]?.[0] ?? -1) && this.holds(kind, answer));
    if (isSound) this.settle(evidence);
    return isSound;
  }

  private holds(kind: Answer['kind'], [place, bytes]: Share): boolean {
    if (kind === 'share') return this.seal.fits(this.header, place, bytes);
    const { id, replicas } = this.context.cluster;
    return verifySignature(replicas[place]?.key ?? '', complaintStatement(id, this.command.digest), bytes);
  }

  /** In a good envelope only true shares fit, and no honest member complains. */
  private settle(evidence: Extract<Evidence, { list: Share[] }>): void {
    if (evidence.kind === 'share' && this.tryToOpen(interpolate(evidence.list))) return;
    this.verdict = { verdict: 'void' };
    this.evidence = evidence;
  }

  private tryToOpen(seed: Uint8Array): boolean {
    const unboxedPlace = this.own?.kind === 'share' ? this.context.self : undefined;
    if (!this.seal.judge(this.command.readEnvelope(), seed, unboxedPlace)) return false;
    this.verdict = { verdict: 'open', seed };
    this.evidence = { kind: 'seed', seed };
    return true;
  }
}
