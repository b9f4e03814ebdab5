// Explains a position: where each replica logged the command, and why the rule picked it then.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { sealingOf } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { hasEnvelope } from '../../sdk/protocol/sealing/envelope.js';
import { decodeRecord } from '../../sdk/protocol/sealing/record.js';
import { CARRIED, type Log } from '../mempool/log.js';
import type { StoredCommitment } from '../storage/commitments.js';
import type { PickedAt } from '../storage/early-picks.js';
import type { Records } from '../storage/records.js';
import { comparePicks, isPickPruned, pickedAt } from './picked-at.js';
import { reasonFor } from './reason.js';
import { type Replay, replayBatch } from './replay.js';
import type { Logged, PickState, PositionExplanation } from './schema.js';
import { SwitchReader } from './switch-reader.js';

/** How far back to look for the pick that a parked command waited for. */
const MAX_PARKED_RUN = 1024;

function find(
  logs: readonly Log[],
  command: StoredCommitment,
  { numbers }: Epoch,
  counted: boolean,
): Logged | undefined {
  for (const { number, entries } of logs) {
    const index = entries.findIndex(
      ({ digest, proposer, sequence }) =>
        digest === command.digest && proposer === command.proposer && sequence === command.sequence,
    );
    const entry = entries[index];
    if (!entry) continue;
    const { timestamp, source } = entry;
    return {
      log: number,
      index,
      entries: entries.length,
      timestamp,
      relayedFrom: source && source !== CARRIED ? (numbers[source.author] as number) : null,
      ...(source === CARRIED && { carried: true }),
      counted,
    };
  }
  return undefined;
}

export class Explainer {
  /** People go on to the neighbours of a position, which were mostly picked in the same batch. */
  private last: Replay | undefined;
  private readonly switches: SwitchReader;

  constructor(
    private readonly store: Records,
    private readonly epochs: Epochs,
  ) {
    this.switches = new SwitchReader(store, epochs);
  }

  explain(commitment: StoredCommitment): PositionExplanation {
    const { store, epochs } = this;
    const { position, digest, proposer, sequence, path, timestamp } = commitment;
    const at = this.pickedAt(commitment);
    const [terms, pickedIn] = [epochs.at(position), epochs.get(at.epoch) as Epoch];
    const sealed = this.sealedAt(position);
    const outcome = this.switches.at(
      position,
      proposer,
      () => store.commitments.page(position, 1, 1)[0]?.body,
    );
    const facts = {
      position,
      digest,
      proposer,
      sequence,
      path,
      timestamp,
      epoch: terms.epoch,
      pickedInEpoch: at.epoch,
      replicas: pickedIn.numbers,
      strategy: pickedIn.strategy,
      ...(outcome && { switch: outcome }),
      ...(sealed && { sealed }),
      height: at.height,
      ...this.evidenceFor(commitment, at, pickedIn),
    };
    return { ...facts, reason: reasonFor(facts, terms) };
  }

  private evidenceFor(
    commitment: StoredCommitment,
    at: PickedAt,
    pickedIn: Epoch,
  ): Pick<PositionExplanation, 'logged' | 'searchedAll' | 'pick' | 'pruned'> {
    const { store, epochs } = this;
    if (isPickPruned(store, at))
      return { logged: pickedIn.numbers.map(() => null), searchedAll: false, pick: null, pruned: true };
    if (!this.last || comparePicks(this.last, at) !== 0) this.last = replayBatch(store, epochs, at);
    const { window } = this.last;
    return {
      logged: window.map(
        ({ agreed, later }) =>
          find(agreed, commitment, pickedIn, true) ?? find(later(), commitment, pickedIn, false) ?? null,
      ),
      searchedAll: window.every(({ complete }) => complete),
      pick: this.pickOf(commitment, this.last),
    };
  }

  private pickedAt(commitment: StoredCommitment): PickedAt {
    const { epoch } = this.epochs.at(commitment.position);
    return pickedAt(this.store, commitment, epoch, commitment.pickedAtHeight);
  }

  private sealedAt(position: number): PositionExplanation['sealed'] {
    if (sealingOf(this.epochs.at(position)) === 'off') return undefined;
    // A plain command's result can look like a verdict, so only the body tells.
    const [full] = this.store.commitments.page(position, 1, 1);
    return full && hasEnvelope(full.body) ? { verdict: decodeRecord(full.results).verdict } : undefined;
  }

  private pickOf(commitment: StoredCommitment, replay: Replay): PickState | null {
    const found = replay.picks.get(commitment.digest);
    if (!found) return null;
    const { step, low, high, fronts, forced, order } = found;
    const placed = <T extends { digest: Hex }>(command: T): T & { position: number | null } => ({
      ...command,
      position: this.store.commitments.positionOf(command.digest) ?? null,
    });
    return {
      step,
      low,
      high,
      fronts: fronts.map((digest) => (digest === null ? null : placed({ digest }))),
      forced: forced && { ...forced, anchor: placed(forced.anchor), blockers: forced.blockers.map(placed) },
      parked: this.wasParked(commitment, order, replay),
    };
  }

  /** A parked command comes out in an unbroken run behind the earlier one that was picked after it. */
  private wasParked({ position, proposer }: StoredCommitment, order: number, replay: Replay): boolean {
    if (this.epochs.at(position).epoch > replay.epoch) return true;
    for (let back = 1; back <= MAX_PARKED_RUN; back++) {
      const earlier = this.store.commitments.at(position - back);
      if (earlier?.proposer !== proposer) return false;
      const later = comparePicks(this.pickedAt(earlier), replay);
      if (later > 0) return true;
      if (later < 0) continue;
      if ((replay.picks.get(earlier.digest)?.order ?? Number.POSITIVE_INFINITY) > order) return true;
    }
    return false;
  }
}
