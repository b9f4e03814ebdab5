// The replicas as sources of history. None is trusted, and the audit goes on while one is of use.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Placement } from '../../sdk/protocol/commitment.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import type { Link } from '../../sdk/protocol/epochs/link.js';
import { FormatError, VerificationError } from '../../sdk/protocol/errors.js';
import type { Receipt } from '../../sdk/protocol/receipt.js';
import type { Decision } from '../consensus/engine.js';
import type { Conflict } from '../context/context.js';
import type { StoredLog } from '../mempool/messages.js';
import type { SnapshotName } from '../snapshots/format.js';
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

export interface Claim {
  /** The last position for which it has a receipt. */
  receiptPosition: number;
  epoch: number;
}

export interface ListedSnapshot extends SnapshotName {
  epoch: number;
  signatures: { replica: number; signature: Uint8Array }[];
}

/** Replicas are named by their numbers. Pages are empty past the end. Throws Unavailable, or a FormatError for an answer of the wrong form. */
export interface Source {
  claim(): Promise<Claim>;
  links(from: number): Promise<Link[]>;
  decisions(epoch: number, from: number): Promise<Decision[]>;
  logs(epoch: number, author: number, from: number): Promise<StoredLog[]>;
  commitments(from: number, limit: number): Promise<ServedCommitment[]>;
  receipt(position: number): Promise<Receipt>;
  conflicts(epoch: number): Promise<Conflict[]>;
  snapshots(): Promise<ListedSnapshot[]>;
  manifest(manifest: Hex): Promise<Uint8Array>;
  chunk(manifest: Hex, number: number): Promise<Uint8Array>;
}

export type SourceAt = (api: string, replica: number) => Source;

export class Unavailable extends Error {}

/** The source says that it no longer has something. It may have all that follows. */
export class Pruned extends Unavailable {}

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

  /** `current` is the number of the replica whose turn it is. */
  constructor(
    private readonly epochs: Epochs,
    private readonly sourceAt: SourceAt,
    private current = 0,
  ) {}

  /** A replica that has left owes no answer, so only its lies count. */
  get named(): SourceProblem[] {
    return [...this.problems.values()]
      .filter(({ replica, kind }) => kind === 'lied' || this.epochs.newest.numbers.includes(replica))
      .sort((a, b) => a.replica - b.replica);
  }

  /** Asks one replica after another, until `read` returns something. It returns undefined for "not there". */
  async any<T>(what: string, read: (source: Source, replica: number) => Promise<T | undefined>): Promise<T> {
    const pruned: number[] = [];
    for (const replica of this.inTurn()) {
      if (this.problems.get(replica)?.kind === 'lied') continue;
      const startMs = performance.now();
      const value = await this.one(replica, (source) =>
        read(source, replica).catch((error: unknown) => {
          if (error instanceof Pruned) pruned.push(replica);
          throw error;
        }),
      );
      if (value !== undefined) {
        this.turnSpentMs += performance.now() - startMs;
        const isOver = this.turnSpentMs > TURN_MS;
        if (isOver) this.turnSpentMs = 0;
        this.current = isOver ? replica + 1 : replica;
        return value;
      }
      if (!this.problems.has(replica)) {
        this.problems.set(replica, { replica, kind: 'behind', detail: `did not have ${what}` });
      }
    }
    const reason = `no replica served ${what}`;
    if (pruned.length === 0) throw new Stop({ verdict: 'incomplete', reason });
    const who =
      pruned.length > 1
        ? `replicas ${pruned.sort((a, b) => a - b).join(', ')} say that they have`
        : `replica ${pruned[0]} says that it has`;
    throw new Stop({ verdict: 'incomplete', reason: `${reason}, and ${who} pruned it`, pruned: true });
  }

  /** Asks all of the newest epoch's members at once, except those that are known to be unavailable. */
  each<T>(read: (source: Source, replica: number) => Promise<T>): Promise<(T | undefined)[]> {
    return Promise.all(
      this.epochs.newest.numbers.map((replica) =>
        this.problems.get(replica)?.kind === 'unavailable'
          ? undefined
          : this.one(replica, (source) => read(source, replica)),
      ),
    );
  }

  /** Undefined if the replica failed, which is then on its record. */
  async one<T>(replica: number, read: (source: Source) => Promise<T>): Promise<T | undefined> {
    try {
      return await read(this.sourceAt(this.apiOf(replica), replica));
    } catch (error) {
      const lied = error instanceof Lie || error instanceof FormatError || error instanceof VerificationError;
      if (!lied && !(error instanceof Unavailable)) throw error;
      const kind = lied ? 'lied' : error instanceof Pruned ? 'pruned' : 'unavailable';
      const problem: SourceProblem = { replica, kind, detail: error.message };
      if (error instanceof Lie && error.position !== undefined) problem.position = error.position;
      if (this.problems.get(replica)?.kind !== 'lied') this.problems.set(replica, problem);
      return undefined;
    }
  }

  private apiOf(replica: number): string {
    const epoch = this.epochs.all.findLast(({ numbers }) => numbers.includes(replica));
    return epoch?.replicas[epoch.numbers.indexOf(replica)]?.api as string;
  }

  /** Members, and then those that have left and may still run. One that was unavailable is tried after the others. */
  private *inTurn(): Iterable<number> {
    const isDown = (replica: number): boolean => this.problems.get(replica)?.kind === 'unavailable';
    const isPast = (replica: number): number => Number(replica < this.current);
    const members = this.epochs.newest.numbers.toSorted((a, b) => isPast(a) - isPast(b) || a - b);
    const down = members.filter(isDown);
    yield* members.filter((replica) => !isDown(replica));
    // A member that changed its key has left under its old number, and kept its address.
    const asked = new Set(members.map((replica) => this.apiOf(replica)));
    for (const { numbers } of this.epochs.all.toReversed()) {
      for (const replica of numbers) {
        const api = this.apiOf(replica);
        if (asked.has(api)) continue;
        asked.add(api);
        if (isDown(replica)) down.push(replica);
        else yield replica;
      }
    }
    yield* down;
  }
}
