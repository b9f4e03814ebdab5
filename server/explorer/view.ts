// What the explorer draws: a few positions, and the order in which each replica logged them. It holds no
// bodies, so its size and cost do not follow the load.
import { Buffer } from 'node:buffer';
import { toHex } from '../../sdk/protocol/bytes.js';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { COMMAND_HEADER_BYTES } from '../../sdk/protocol/command.js';
import type { Path } from '../../sdk/protocol/commitment.js';
import { readLogWindow } from '../explain/log-window.js';
import type { Log } from '../mempool/log.js';
import type { Records } from '../storage/records.js';
import type { Summary } from '../storage/summaries.js';

const PREVIEW_BYTES = 160;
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

export interface ViewCommand extends Omit<Summary, 'start' | 'pickedAtHeight'> {
  /** Null for a large command. */
  preview: Preview | null;
}

export interface Lane {
  /** The view's positions that the replica logged, in the order of its logs. */
  positions: number[];
  /** False if its logs were too long to read. */
  complete: boolean;
}

export interface View {
  commands: ViewCommand[];
  lanes: Lane[];
  paths: Record<Path, number>;
}

function previewOf(start: Uint8Array): Preview {
  const bytes = Buffer.from(start);
  const requests = bytes.readUInt32BE(COMMAND_HEADER_BYTES - 4);
  const length = bytes.readUInt32BE(COMMAND_HEADER_BYTES);
  const first = bytes.subarray(COMMAND_HEADER_BYTES + 4).subarray(0, length);
  const isCut = first.length < length;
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
    const shown = summaries.between(last - count + 1, last, COMMAND_HEADER_BYTES + 4 + PREVIEW_BYTES);
    return {
      commands: shown.map(({ start, pickedAtHeight: _, ...rest }) => ({
        ...rest,
        preview: start && previewOf(start),
      })),
      lanes: this.lanes(shown),
      paths: summaries.pathCounts(position - PATH_POSITIONS + 1, position),
    };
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
