// One replica's open commands in its log order. A linked list, since picks leave from the middle too.
import type { OpenCommand } from './open-command.js';

export interface Entry {
  readonly command: OpenCommand;
  readonly queue: Queue;
  readonly rank: number;
  /** Kept after removal, so that a paused scan towards the front can go on from here. */
  ahead: Entry | undefined;
  behind: Entry | undefined;
}

export class Queue {
  front: Entry | undefined;
  private back: Entry | undefined;
  private nextRank = 0;

  append(command: OpenCommand): Entry {
    const entry: Entry = { command, queue: this, rank: this.nextRank++, ahead: this.back, behind: undefined };
    if (this.back) this.back.behind = entry;
    else this.front = entry;
    this.back = entry;
    return entry;
  }

  remove(entry: Entry): void {
    const { ahead, behind } = entry;
    if (ahead) ahead.behind = behind;
    else this.front = behind;
    if (behind) behind.ahead = ahead;
    else this.back = ahead;
    entry.behind = undefined;
  }
}

/** An upper bound on the number of open commands ahead of an entry. */
export const depthOf = (entry: Entry): number => entry.rank - (entry.queue.front?.rank ?? entry.rank);
