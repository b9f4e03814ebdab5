// The replicas as sources of history. None is trusted, and the audit goes on while one is of use.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Placement } from '../../sdk/protocol/commitment.js';
import { FormatError, VerificationError } from '../../sdk/protocol/errors.js';
import type { Receipt } from '../../sdk/protocol/receipt.js';
import type { Decision } from '../consensus/engine.js';
import type { Conflict } from '../context/context.js';
import type { StoredLog } from '../mempool/messages.js';
import { type SourceProblem, Stop } from './report.js';

/** Replicas take turns of this much reading, or one that drips valid pages could hold the audit up for ever. */
const TURN_MS = 2000;

/** `resultsHash` is computed from the results that were served. */
export interface ServedCommitment extends Placement {
  proposer: Hex;
  sequence: number;
  /** As the proposer signed them, so of a sealed command the pieces of its envelope. */
  requests: Uint8Array[];
  /** Encoded, as the chain records them. */
  results: Uint8Array;
  /** What the source says that a sealed command holds. */
  shown?: { requests: Uint8Array[]; resultCount: number };
  chain: Hex;
}

/** Pages are empty past the end. Throws Unavailable, or a FormatError for an answer of the wrong form. */
export interface Source {
  /** The last position for which it claims to have a receipt. */
  receiptPosition(): Promise<number>;
  decisions(from: number): Promise<Decision[]>;
  logs(author: number, from: number): Promise<StoredLog[]>;
  commitments(from: number, limit: number): Promise<ServedCommitment[]>;
  receipt(position: number): Promise<Receipt>;
  conflicts(): Promise<Conflict[]>;
}

export class Unavailable extends Error {}

export class Lie extends Error {
  constructor(
    message: string,
    readonly position?: number,
  ) {
    super(message);
  }
}

export class Sources {
  private readonly problems = new Map<number, SourceProblem>();
  private turnSpentMs = 0;

  constructor(
    private readonly sources: readonly Source[],
    private current: number,
  ) {}

  get named(): SourceProblem[] {
    return [...this.problems.values()].sort((a, b) => a.replica - b.replica);
  }

  /** Asks one replica after another, until `read` returns something. It returns undefined for "not there". */
  async any<T>(what: string, read: (source: Source, replica: number) => Promise<T | undefined>): Promise<T> {
    const { length } = this.sources;
    const inTurn = this.sources.map((_, i) => (this.current + i) % length);
    // One that was unavailable gets another chance, but only once the others have failed.
    const isDown = (replica: number): number => Number(this.problems.get(replica)?.kind === 'unavailable');
    for (const replica of inTurn.sort((a, b) => isDown(a) - isDown(b))) {
      if (this.problems.get(replica)?.kind === 'lied') continue;
      const startMs = performance.now();
      const value = await this.one(replica, (source) => read(source, replica));
      if (value !== undefined) {
        this.turnSpentMs += performance.now() - startMs;
        const isOver = this.turnSpentMs > TURN_MS;
        if (isOver) this.turnSpentMs = 0;
        this.current = isOver ? (replica + 1) % length : replica;
        return value;
      }
      if (!this.problems.has(replica)) {
        this.problems.set(replica, { replica, kind: 'behind', detail: `did not have ${what}` });
      }
    }
    throw new Stop({ verdict: 'incomplete', reason: `no replica served ${what}` });
  }

  /** Asks all at once, except those that are known to be unavailable. */
  each<T>(read: (source: Source, replica: number) => Promise<T>): Promise<(T | undefined)[]> {
    return Promise.all(
      this.sources.map((_, replica) =>
        this.problems.get(replica)?.kind === 'unavailable'
          ? undefined
          : this.one(replica, (source) => read(source, replica)),
      ),
    );
  }

  /** Undefined if the replica failed, which is then on its record. */
  async one<T>(replica: number, read: (source: Source) => Promise<T>): Promise<T | undefined> {
    try {
      return await read(this.sources[replica] as Source);
    } catch (error) {
      const lied = error instanceof Lie || error instanceof FormatError || error instanceof VerificationError;
      if (!lied && !(error instanceof Unavailable)) throw error;
      const problem: SourceProblem = { replica, kind: lied ? 'lied' : 'unavailable', detail: error.message };
      if (error instanceof Lie && error.position !== undefined) problem.position = error.position;
      if (this.problems.get(replica)?.kind !== 'lied') this.problems.set(replica, problem);
      return undefined;
    }
  }
}
