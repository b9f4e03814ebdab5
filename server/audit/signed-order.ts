// Holds the derived order against the commitments that f+1 replicas signed.
import { type Hex, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { buildCommand } from '../../sdk/protocol/command.js';
import { chainHash } from '../../sdk/protocol/commitment.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { VerificationError } from '../../sdk/protocol/errors.js';
import type { Receipt } from '../../sdk/protocol/receipt.js';
import { checkReceipt } from '../../sdk/verify.js';
import type { Tip } from '../execution/ports.js';
import { SwitchCheck, type SwitchFinding } from './boundaries.js';
import { type Failure, type Place, Stop } from './report.js';
import {
  type Claim,
  Lie,
  Pruned,
  type ServedCommitment,
  type Source,
  type Sources,
  Unavailable,
} from './sources.js';
import type { Judgement, Verdicts } from './verdicts.js';

/** How often a replica is asked for its end, if it prunes each before it is asked for the receipt. */
const END_TRIES = 3;

/** The last position of a replica's history, with the chain value that its receipt proves. */
interface End {
  replica: number;
  position: number;
  chain: Hex;
}

const placeOf = ({ digest, path, timestamp }: Place): Place => ({ digest, path, timestamp });

const isSamePlace = (a: Place, b: Place): boolean =>
  a.digest === b.digest && a.path === b.path && a.timestamp === b.timestamp;

function misplacement(served: ServedCommitment, derived: Place): Failure | undefined {
  if (isSamePlace(served, derived)) return undefined;
  const reason = 'f+1 replicas signed a commitment that the rule does not give';
  return { verdict: 'differs', reason, position: served.position, derived, signed: placeOf(served) };
}

const misjudgement = ({ position }: ServedCommitment, { fault }: Judgement): Failure | undefined =>
  fault === undefined
    ? undefined
    : { verdict: 'misjudged', reason: `f+1 replicas signed ${fault}`, position };

const chainOf = (receipt: Receipt): Hex => chainHash(receipt.previous, receipt);

/** The first position in (good, bad] that fails. Once one link of a hash chain is wrong, so is each later one. */
async function bisect(
  good: number,
  bad: number,
  holds: (position: number) => Promise<boolean>,
): Promise<number> {
  let [low, high] = [good, bad];
  while (high - low > 1) {
    const middle = Math.floor((low + high) / 2);
    if (await holds(middle)) low = middle;
    else high = middle;
  }
  return high;
}

export class SignedOrder {
  /** Every position up to here has matched. */
  position = 0;
  readonly switches = { applied: 0, refused: 0 };
  private readonly switchCheck: SwitchCheck;
  private chain = ZERO_HASH;
  /** Nothing up to here is checked. */
  private start = 0;
  private ends: End[] = [];

  constructor(
    private readonly epochs: Epochs,
    private readonly sources: Sources,
    private readonly verdicts: Verdicts,
  ) {
    this.switchCheck = new SwitchCheck(epochs);
  }

  /** Returns the positions of the replicas that could prove where their history ends. */
  async findEnds(claims: ReadonlyMap<number, Claim>): Promise<number[]> {
    const ends = await this.sources.each(async (source, replica) => {
      const claim = claims.get(replica);
      return claim && { replica, ...(await this.proveEnd(source, claim, END_TRIES)) };
    });
    this.ends = ends.filter((end) => end !== undefined);
    const other = this.ends.find(({ position, chain }) => position === this.position && chain !== this.chain);
    if (other) {
      const reason = `f+1 replicas signed a snapshot of position ${other.position}, and a receipt with another history`;
      throw new Stop({ verdict: 'broken', reason });
    }
    return this.ends.map(({ position }) => position);
  }

  /** Call before anything else. */
  resumeAfter({ position, chain }: Tip): void {
    this.position = this.start = position;
    this.chain = chain;
  }

  /** Checks the first of the places that follow `position`, and moves it on by at least one. */
  async match(derived: readonly Place[]): Promise<void> {
    const before = this.position;
    const chains = await this.sources.any(`signed commitment ${before + 1}`, (source) =>
      this.readPage(source, derived),
    );
    this.position += chains.length;
    this.chain = chains.at(-1) ?? this.chain;
    for (const end of this.ends) {
      const chain = chains[end.position - before - 1];
      if (chain !== undefined && chain !== end.chain) await this.stopAtFork(end, chain);
    }
  }

  private async proveEnd(
    source: Source,
    { receiptPosition: position, epoch }: Claim,
    tries: number,
  ): Promise<Omit<End, 'replica'>> {
    if (!this.epochs.get(epoch)) throw new Unavailable(`is in epoch ${epoch}, and served no link to it`);
    try {
      return { position, chain: position === 0 ? ZERO_HASH : chainOf(await this.receipt(source, position)) };
    } catch (error) {
      if (!(error instanceof Pruned) || tries === 1) throw error;
      return this.proveEnd(source, await source.claim(), tries - 1);
    }
  }

  /** Returns the page's chain values. One receipt, for the last of them, vouches for all. */
  private async readPage(source: Source, derived: readonly Place[]): Promise<Hex[] | undefined> {
    const first = this.position + 1;
    const page = (await source.commitments(first, derived.length)).slice(0, derived.length);
    const chains: Hex[] = [];
    const judgements: Judgement[] = [];
    const outcomes: SwitchFinding['outcome'][] = [];
    let wrong: Failure | undefined;
    for (const [i, served] of page.entries()) {
      chains.push(this.checkAlone(served, first + i, chains.at(-1) ?? this.chain));
      wrong = misplacement(served, derived[i] as Place);
      if (wrong) break;
      const { outcome, failure } = this.switchCheck.judge(served);
      wrong = failure;
      if (wrong) break;
      outcomes.push(outcome);
      const judgement = this.verdicts.judge(served, outcome !== undefined);
      judgements.push(judgement);
      wrong = misjudgement(served, judgement);
      if (wrong) break;
    }
    if (chains.length === 0) return undefined;

    const last = first + chains.length - 1;
    const isSigned = async (position: number): Promise<boolean> => {
      try {
        return chainOf(await this.receipt(source, position)) === chains[position - first];
      } catch (error) {
        if (error instanceof VerificationError) return false;
        throw error;
      }
    };
    if (!(await isSigned(last))) {
      const position = await bisect(first - 1, last, isSigned);
      throw new Lie(`served a commitment ${position} that f+1 signatures do not vouch for`, position);
    }
    for (const [i, judgement] of judgements.entries()) this.verdicts.record(first + i, judgement);
    for (const outcome of outcomes) if (outcome) this.switches[outcome]++;
    if (!wrong) return chains;
    this.position = last - 1;
    throw new Stop(wrong);
  }

  /** Returns the commitment's chain value. */
  private checkAlone(served: ServedCommitment, position: number, previous: Hex): Hex {
    if (served.position !== position || served.chain !== chainHash(previous, served)) {
      throw new Lie(`served a commitment ${position} that does not follow the one before it`, position);
    }
    if (buildCommand(this.epochs.first.id, served, served.requests).digest !== served.digest) {
      throw new Lie(`served a commitment ${position} with another command than its digest names`, position);
    }
    return served.chain;
  }

  /** Two histories are signed. Neither is in memory, so their receipts show where they part. */
  private async stopAtFork(end: End, chain: Hex): Promise<never> {
    const reason = `replica ${end.replica} holds a second history that f+1 replicas signed`;
    const fork = await this.sources
      .any('the receipts of both signed histories', async (ours) => {
        if (chainOf(await this.receipt(ours, end.position)) !== chain) return undefined;
        return this.sources.one(end.replica, async (theirs) => {
          const both = (position: number): Promise<[Receipt, Receipt]> =>
            Promise.all([this.receipt(ours, position), this.receipt(theirs, position)]);
          const position = await bisect(this.start, end.position, async (middle) => {
            const [a, b] = await both(middle);
            return chainOf(a) === chainOf(b);
          });
          const [derived, signed] = await both(position);
          return { position, derived: placeOf(derived), signed: placeOf(signed) };
        });
      })
      .catch((error: unknown) => {
        throw error instanceof Stop ? new Stop({ verdict: 'broken', reason }) : error;
      });
    throw new Stop({ verdict: 'differs', reason, ...fork });
  }

  private async receipt(source: Source, position: number): Promise<Receipt> {
    const receipt = await source.receipt(position);
    if (receipt.position !== position)
      throw new VerificationError(`served another receipt for position ${position}`);
    checkReceipt(receipt, this.epochs);
    return receipt;
  }
}
