// Explains a position: where each replica logged the command, and why the rule picked it then.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { type Cluster, sealingOf } from '../../sdk/protocol/cluster.js';
import { hasEnvelope } from '../../sdk/protocol/sealing/envelope.js';
import { decodeRecord } from '../../sdk/protocol/sealing/record.js';
import type { Log } from '../mempool/log.js';
import type { StoredCommitment } from '../storage/commitments.js';
import type { Records } from '../storage/records.js';
import { reasonFor } from './reason.js';
import { type Replay, replayBatch } from './replay.js';
import type { Logged, PickState, PositionExplanation } from './schema.js';

/** How far back to look for the pick that a parked command waited for. */
const MAX_PARKED_RUN = 1024;

function find(logs: readonly Log[], command: StoredCommitment, counted: boolean): Logged | undefined {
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
      relayedFrom: source?.author ?? null,
      counted,
    };
  }
  return undefined;
}

export class Explainer {
  /** People go on to the neighbours of a position, which were mostly picked in the same batch. */
  private last: Replay | undefined;

  constructor(
    private readonly store: Records,
    private readonly cluster: Cluster,
  ) {}

  explain(commitment: StoredCommitment): PositionExplanation {
    const { position, digest, proposer, sequence, path, timestamp, pickedAtHeight: height } = commitment;
    if (this.last?.height !== height) this.last = replayBatch(this.store, this.cluster, height);
    const { window } = this.last;
    const pick = this.pickOf(commitment, this.last);
    const sealed = this.sealedAt(position);
    return {
      position,
      digest,
      proposer,
      sequence,
      path,
      timestamp,
      strategy: this.cluster.strategy,
      ...(sealed && { sealed }),
      height,
      reason: reasonFor({ digest, pick, sealed }, this.cluster),
      logged: window.map(
        ({ agreed, later }) => find(agreed, commitment, true) ?? find(later(), commitment, false) ?? null,
      ),
      searchedAll: window.every(({ complete }) => complete),
      pick,
    };
  }

  private sealedAt(position: number): PositionExplanation['sealed'] {
    if (sealingOf(this.cluster) === 'off') return undefined;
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
    for (let back = 1; back <= MAX_PARKED_RUN; back++) {
      const earlier = this.store.commitments.at(position - back);
      if (earlier?.proposer !== proposer) return false;
      if (earlier.pickedAtHeight > replay.height) return true;
      if (earlier.pickedAtHeight < replay.height) continue;
      if ((replay.picks.get(earlier.digest)?.order ?? Number.POSITIVE_INFINITY) > order) return true;
    }
    return false;
  }
}
