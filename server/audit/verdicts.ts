// Judges sealed commands again, and the refusals of plain ones where sealing is required.
import { equalBytes } from '../../sdk/protocol/bytes.js';
import { sealingOf } from '../../sdk/protocol/cluster.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { encodeResults } from '../../sdk/protocol/results.js';
import { decodeRecord, envelopeIn, SEALED_ONLY } from '../../sdk/protocol/sealing/record.js';
import { Seal, sealingTerms } from '../../sdk/protocol/sealing/seal.js';
import { sodiumPrimitives } from '../crypto/sealing.js';
import { ifReadable } from '../storage/integrity.js';
import type { SeedCheck, Treatment } from './report.js';
import { Lie, type ServedCommitment } from './sources.js';

/** A `fault` is held against the cluster only once f+1 signatures vouch for the commitment. */
export type Judgement = { treatment: Treatment; fault?: undefined } | { fault: string };

const REFUTED = 'the verdict void for an envelope that the given seed opens';

const equalLists = (a: readonly Uint8Array[], b: readonly Uint8Array[]): boolean =>
  a.length === b.length && a.every((bytes, i) => equalBytes(bytes, b[i] as Uint8Array));

export class Verdicts {
  readonly counts = { open: 0, void: 0, stale: 0, refusedPlain: 0 };
  private readonly findings = new Map<number, SeedCheck['finding']>();

  /** `seeds` are senders' own, by position. */
  constructor(
    private readonly epochs: Epochs,
    private readonly seeds: ReadonlyMap<number, Uint8Array>,
  ) {}

  get seedChecks(): SeedCheck[] {
    return [...this.seeds.keys()]
      .sort((a, b) => a - b)
      .map((position) => ({ position, finding: this.findings.get(position) ?? 'not-reached' }));
  }

  /** Throws a Lie if the source shows something else than what the hashes cover. A switch is never sealed. */
  judge(served: ServedCommitment, isSwitch: boolean): Judgement {
    const { position, requests, results, shown } = served;
    const epoch = this.epochs.at(position);
    const envelope = envelopeIn(epoch, requests);
    if (envelope) return this.judgeSealed(served, envelope);
    if (shown)
      throw new Lie(`served a commitment ${position} that shows a plain command as sealed`, position);
    if (isSwitch || sealingOf(epoch) !== 'required') return { treatment: 'plain' };
    return equalBytes(results, encodeResults(requests.map(() => SEALED_ONLY)))
      ? { treatment: 'refusedPlain' }
      : { fault: 'a plain command that was not refused, though sealing is required' };
  }

  /** Takes the judgement of a commitment that f+1 replicas signed. */
  record(position: number, judgement: Judgement): void {
    if (judgement.fault !== undefined) {
      if (judgement.fault === REFUTED) this.findings.set(position, 'refutes');
      return;
    }
    const { treatment } = judgement;
    if (treatment !== 'plain') this.counts[treatment]++;
    if (this.seeds.has(position))
      this.findings.set(position, treatment === 'void' ? 'does-not-open' : 'not-void');
  }

  private judgeSealed(served: ServedCommitment, envelope: Uint8Array): Judgement {
    const { position, results, shown } = served;
    const seal = new Seal(sodiumPrimitives, sealingTerms(this.epochs.at(position)), served);
    const record = ifReadable(() => decodeRecord(results));
    if (!record) return { fault: 'a sealed command that was run as a plain one' };
    const { verdict, seed } = record;
    const plainToSee = seal.verdictAtOnce(envelope);
    if (plainToSee ? verdict !== plainToSee : verdict === 'stale') {
      const truth = plainToSee ? `that is ${plainToSee} on its face` : 'of the right epoch';
      return { fault: `the verdict ${verdict} for an envelope ${truth}` };
    }
    const opened = seed ? seal.judge(envelope, seed) : [];
    if (!opened) return { fault: 'the verdict open with a seed that does not give the envelope' };
    // No hash covers the opened requests. They are bound to the envelope by the seed alone.
    if (!shown || !equalLists(shown.requests, opened) || shown.resultCount !== opened.length)
      throw new Lie(`served a commitment ${position} with other content than its envelope holds`, position);
    const sendersSeed = this.seeds.get(position);
    if (verdict === 'void' && !plainToSee && sendersSeed && seal.judge(envelope, sendersSeed))
      return { fault: REFUTED };
    return { treatment: verdict };
  }
}
