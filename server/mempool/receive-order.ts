// The unsigned end of this replica's own chain: commands in the order in which it accepted them.

import { encode } from '../../sdk/protocol/codec.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { Context } from '../context/context.js';
import { Budget } from './budget.js';
import { type Entry, type LogName, MAX_LOG_ENTRIES, writeEntry } from './log.js';
import type { Candidate, Pool } from './pool.js';
import type { BodyStore } from './ports.js';
import { Stamps } from './stamps.js';

interface Waiting {
  entry: Entry;
  candidate: Candidate;
}

export class ReceiveOrder {
  /** The pending commands that this replica introduced itself. */
  readonly backlog: Budget;
  /** Whether a waiting command may have reached no other replica. */
  unshared = false;
  private waiting: Waiting[] = [];
  readonly stamps: Stamps;

  constructor(
    private readonly context: Context,
    private readonly pool: Pool,
    private readonly bodies: BodyStore,
  ) {
    this.stamps = new Stamps(context);
    const { backlogCommands, backlogBytes } = context.cluster.limits;
    this.backlog = new Budget({ commands: backlogCommands, bytes: backlogBytes }, context.tuning.clientShare);
  }

  get isEmpty(): boolean {
    return this.waiting.length === 0;
  }

  fills(proposer: string, sequence: number): boolean {
    return this.pool.inSlot(proposer, sequence).some((candidate) => candidate.own);
  }

  hasGapBefore(slot: Slot): boolean {
    return !this.pool.followsWithoutGap(slot, (sequence) => this.fills(slot.proposer, sequence));
  }

  /** Gives a command its place and its stamp. */
  append(candidate: Candidate, source: LogName | undefined, connection?: string): Entry {
    const { proposer, sequence, digest, size } = candidate;
    const timestamp = this.stamps.next();
    this.stampBefore(timestamp);
    const entry = { proposer, sequence, digest, timestamp, size, source };
    candidate.loggedAtMs = this.context.nowMs;
    this.requeue(candidate, entry, connection);
    return entry;
  }

  requeue(candidate: Candidate, entry: Entry, connection?: string): void {
    this.markOwn(candidate, entry, connection);
    this.waiting.push({ entry, candidate });
  }

  /** Notes an entry of this replica's chain, wherever it was found. */
  markOwn(candidate: Candidate, entry: Entry, connection?: string): void {
    candidate.own = true;
    this.stamps.recall(entry.timestamp);
    if (!entry.source) this.backlog.charge(candidate, connection);
  }

  /** A restart or a cut reads the order of waiting entries from their stamps, so a clock that is set back takes them along. */
  private stampBefore(stampUs: number): void {
    for (let at = this.waiting.length - 1, laterUs = stampUs; at >= 0; at--) {
      const { entry, candidate } = this.waiting[at] as Waiting;
      if (entry.timestamp < laterUs) return;
      entry.timestamp = --laterUs;
      if (candidate.bodyId !== undefined && !this.pool.isTaken(candidate))
        this.bodies.mark(candidate.bodyId, false, encode(entry, writeEntry));
    }
  }

  /** For a learner, whose entries no log takes. */
  dropTaken(): void {
    this.waiting = this.waiting.filter(({ candidate }) => !this.pool.isTaken(candidate));
  }

  /**
   * The entries for the next log. Those whose slot was taken meanwhile would only be ignored. `howMany` is given the
   * commands that this replica would introduce, and the log ends before the first one that it does not allow.
   */
  take(howMany: (introduced: readonly Candidate[]) => number): Entry[] {
    const { self } = this.context;
    const needed = this.waiting.filter(
      ({ candidate }) => !candidate.loggedIn[self] && !this.pool.isTaken(candidate),
    );
    const introduced = needed.slice(0, MAX_LOG_ENTRIES).filter(({ entry }) => !entry.source);
    const tooMany = introduced[howMany(introduced.map(({ candidate }) => candidate))];
    this.waiting = needed.splice(tooMany ? needed.indexOf(tooMany) : MAX_LOG_ENTRIES);
    this.unshared &&= this.waiting.length > 0;
    return needed.map(({ entry }) => entry);
  }
}
