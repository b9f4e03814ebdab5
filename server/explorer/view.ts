// What the explorer draws: a few positions, and the order in which each replica logged them. It holds no
// bodies, so its size and cost do not follow the load.
import { toHex } from '../../sdk/protocol/bytes.js';
import { sealingOf } from '../../sdk/protocol/cluster.js';
import { requestsOf } from '../../sdk/protocol/command.js';
import type { Path } from '../../sdk/protocol/commitment.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { contentOf, envelopeIn, type Verdict } from '../../sdk/protocol/sealing/record.js';
import { unlessDamaged } from '../context/damage.js';
import { sodiumPrimitives } from '../crypto/sealing.js';
import { readLogWindow } from '../explain/log-window.js';
import { isPickPruned, pickedAt } from '../explain/picked-at.js';
import type { SwitchOutcome } from '../explain/schema.js';
import { SwitchReader } from '../explain/switch-reader.js';
import type { Log } from '../mempool/log.js';
import type { Records } from '../storage/records.js';
import type { Summary } from '../storage/summaries.js';

const PREVIEW_BYTES = 160;
const MAX_PENDING = 6;
const MAX_LOG_BYTES = 2 ** 20;
/** The share of each path is over this many of the latest positions. */
const PATH_POSITIONS = 2000;

export interface Preview {
  requests: number;
  /** The start of the first request, as hex if it is not text. */
  text: string;
  isText: boolean;
  isCut: boolean;
}

export interface ViewCommand extends Omit<Summary, 'body' | 'pickedAtHeight'> {
  epoch: number;
  /** Its members' logs placed the command. */
  pickedInEpoch: number;
  switch: SwitchOutcome | null;
  /** Null for a large command, for a switch, and for a sealed one that is not open. */
  preview: Preview | null;
  /** Null for a plain or a large command. */
  verdict: Verdict['verdict'] | null;
}

/** It has no content, digest or proposer, even if it is plain: anyone could race a command that was shown here. */
export interface PendingCommand {
  bytes: number;
  /** Null for a large command. */
  isSealed: boolean | null;
}

export interface Lane {
  replica: number;
  /** Those of the view's picks in which it was a member. */
  epochs: number[];
  /** The view's positions that the replica logged, in the order of its logs. */
  positions: number[];
  /** False if its logs were too long to read. */
  complete: boolean;
}

export interface View {
  /** The first position that is kept. */
  oldest: number;
  commands: ViewCommand[];
  /** The newest few. */
  pending: PendingCommand[];
  lanes: Lane[];
  /** By number, the names of the present members. */
  names: Record<number, string | undefined>;
  paths: Record<Path, number>;
}

function previewOf(all: readonly Uint8Array[]): Preview | null {
  const [whole] = all;
  if (!whole) return null;
  const requests = all.length;
  const first = whole.subarray(0, PREVIEW_BYTES);
  const isCut = first.length < whole.length;
  try {
    // As a stream, a character that the cut has split is held back and is no error.
    const text = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true }).decode(first, { stream: isCut });
    return { requests, text, isText: true, isCut };
  } catch {
    return { requests, text: toHex(first), isText: false, isCut };
  }
}

/** A shown command, with the height at which it was picked. */
interface Shown extends ViewCommand {
  height: number;
}

export class Viewer {
  private readonly switches: SwitchReader;

  constructor(
    private readonly store: Records,
    private readonly epochs: Epochs,
  ) {
    this.switches = new SwitchReader(store, epochs);
  }

  /** `count` positions up to `end`, or up to `position`, which is the last one. A pruned `end` gives the oldest. */
  view(position: number, count: number, end: number | undefined): View {
    const { summaries } = this.store;
    const current = this.epochs.get(this.store.epoch) as Epoch;
    const oldest = this.store.floor.position + 1;
    const last = Math.min(
      end !== undefined && end < oldest ? oldest + count - 1 : (end ?? position),
      position,
    );
    const shown = summaries
      .between(Math.max(oldest, last - count + 1), last)
      .map((summary) => this.show(summary));
    const canSeal = sealingOf(current) !== 'off';
    return {
      oldest,
      commands: shown.map(({ height: _, ...command }) => command),
      pending: summaries
        .pending(MAX_PENDING)
        .map(({ bytes, hasEnvelope }) => ({ bytes, isSealed: canSeal && hasEnvelope })),
      lanes: this.lanes(
        shown.filter(({ pickedInEpoch: epoch, height }) => !isPickPruned(this.store, { epoch, height })),
      ),
      names: Object.fromEntries(current.replicas.map(({ name }, place) => [current.numbers[place], name])),
      paths: summaries.pathCounts(Math.max(oldest, position - PATH_POSITIONS + 1), position),
    };
  }

  private show({ body, pickedAtHeight, ...summary }: Summary): Shown {
    const { position, proposer } = summary;
    const terms = this.epochs.at(position);
    const { epoch: pickedInEpoch, height } = pickedAt(this.store, summary, terms.epoch, pickedAtHeight);
    const outcome = this.switches.at(position, proposer, () => body ?? undefined) ?? null;
    const glance = this.glance(position, terms, outcome ? null : body);
    return { ...summary, epoch: terms.epoch, pickedInEpoch, height, switch: outcome, ...glance };
  }

  private glance(
    position: number,
    terms: Epoch,
    body: Uint8Array | null,
  ): Pick<ViewCommand, 'preview' | 'verdict'> {
    const signed = body ? requestsOf(body) : [];
    if (!envelopeIn(terms, signed)) return { preview: previewOf(signed), verdict: null };
    const commitment = unlessDamaged(() => this.store.commitments.at(position));
    const content = commitment && contentOf(sodiumPrimitives, terms, commitment, signed, commitment.results);
    return { preview: previewOf(content?.requests ?? []), verdict: content?.sealed?.verdict ?? null };
  }

  /** A replica's lane is its logs of one epoch after another. */
  private lanes(shown: readonly Shown[]): Lane[] {
    const spanned = [...new Set(shown.map(({ pickedInEpoch }) => pickedInEpoch))].sort((a, b) => a - b);
    const lanes = new Map<number, Lane>();
    for (const number of spanned) {
      const picked = shown.filter(({ pickedInEpoch }) => pickedInEpoch === number);
      for (const part of this.lanesIn(
        this.epochs.get(number) as Epoch,
        picked,
        MAX_LOG_BYTES / spanned.length,
      )) {
        const lane = lanes.get(part.replica);
        if (lane) {
          lane.epochs.push(number);
          lane.positions.push(...part.positions);
          lane.complete &&= part.complete;
        } else lanes.set(part.replica, part);
      }
    }
    return [...lanes.values()].sort((a, b) => a.replica - b.replica);
  }

  private lanesIn({ epoch, numbers }: Epoch, picked: readonly Shown[], maxBytes: number): Lane[] {
    const byDigest = new Map(picked.map((command) => [command.digest, command]));
    const heights = picked.map(({ height }) => height);
    const range = { first: Math.min(...heights), last: Math.max(...heights) };
    return readLogWindow(this.store.tablesOf(epoch), numbers.length, range, maxBytes).map(
      ({ agreed, complete, later }, place) => {
        const positions = new Set<number>();
        const collect = (logs: readonly Log[]): void => {
          for (const { digest, proposer, sequence } of logs.flatMap((log) => log.entries)) {
            const command = byDigest.get(digest);
            if (command?.proposer === proposer && command.sequence === sequence)
              positions.add(command.position);
          }
        };
        collect(agreed);
        if (complete && positions.size < picked.length) collect(later());
        return {
          replica: numbers[place] as number,
          epochs: [epoch],
          positions: [...positions],
          complete: complete || positions.size === picked.length,
        };
      },
    );
  }
}
