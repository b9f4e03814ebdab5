// What the explorer draws: a few positions, and the order in which each replica logged them. It holds no
// bodies, so its size and cost do not follow the load.
import { toHex } from '../../sdk/protocol/bytes.js';
import { type Cluster, sealingOf } from '../../sdk/protocol/cluster.js';
import { requestsOf } from '../../sdk/protocol/command.js';
import type { Path } from '../../sdk/protocol/commitment.js';
import { contentOf, envelopeIn, type Verdict } from '../../sdk/protocol/sealing/record.js';
import { unlessDamaged } from '../context/damage.js';
import { sodiumPrimitives } from '../crypto/sealing.js';
import { readLogWindow } from '../explain/log-window.js';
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
  /** Null for a large command, and for a sealed one that is not open. */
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
  /** The view's positions that the replica logged, in the order of its logs. */
  positions: number[];
  /** False if its logs were too long to read. */
  complete: boolean;
}

export interface View {
  commands: ViewCommand[];
  /** The newest few. */
  pending: PendingCommand[];
  lanes: Lane[];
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

export class Viewer {
  constructor(
    private readonly store: Records,
    private readonly cluster: Cluster,
  ) {}

  /** `count` positions up to `end`, or up to `position`, which is the last one. */
  view(position: number, count: number, end: number | undefined): View {
    const { summaries } = this.store;
    const last = Math.min(end ?? position, position);
    const shown = summaries.between(last - count + 1, last);
    const canSeal = sealingOf(this.cluster) !== 'off';
    return {
      commands: shown.map(({ body, pickedAtHeight: _, ...rest }) => ({
        ...rest,
        ...this.glance(rest.position, body),
      })),
      pending: summaries
        .pending(MAX_PENDING)
        .map(({ bytes, hasEnvelope }) => ({ bytes, isSealed: canSeal && hasEnvelope })),
      lanes: this.lanes(shown),
      paths: summaries.pathCounts(position - PATH_POSITIONS + 1, position),
    };
  }

  private glance(position: number, body: Uint8Array | null): Pick<ViewCommand, 'preview' | 'verdict'> {
    const { store, cluster } = this;
    const signed = body ? requestsOf(body) : [];
    if (!envelopeIn(cluster, signed)) return { preview: previewOf(signed), verdict: null };
    const commitment = unlessDamaged(() => store.commitments.at(position));
    const content =
      commitment && contentOf(sodiumPrimitives, cluster, commitment, signed, commitment.results);
    return { preview: previewOf(content?.requests ?? []), verdict: content?.sealed?.verdict ?? null };
  }

  private lanes(shown: readonly Summary[]): Lane[] {
    const { store, cluster } = this;
    if (shown.length === 0) return cluster.replicas.map(() => ({ positions: [], complete: true }));
    const byDigest = new Map(shown.map((summary) => [summary.digest, summary]));
    const heights = shown.map(({ pickedAtHeight }) => pickedAtHeight);
    const range = { first: Math.min(...heights), last: Math.max(...heights) };
    return readLogWindow(store, cluster.replicas.length, range, MAX_LOG_BYTES).map(
      ({ agreed, complete, later }) => {
        const positions = new Set<number>();
        const collect = (logs: readonly Log[]): void => {
          for (const { digest, proposer, sequence } of logs.flatMap((log) => log.entries)) {
            const command = byDigest.get(digest);
            if (command?.proposer === proposer && command.sequence === sequence)
              positions.add(command.position);
          }
        };
        collect(agreed);
        if (complete && positions.size < shown.length) collect(later());
        return { positions: [...positions], complete: complete || positions.size === shown.length };
      },
    );
  }
}
