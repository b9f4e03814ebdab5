// Finding what blocks a ready command, at a cost that follows the disagreement and not the backlog.
import { blocks, type OpenCommand } from './open-command.js';
import { depthOf, type Entry } from './queue.js';

/**
 * The f+1 entries of x that are nearest to their fronts. At most f queues hold x without a given
 * blocker ahead of it, so every blocker is ahead of one of any f+1 entries.
 */
function scanStarts(x: OpenCommand, faults: number): Entry[] {
  return x.entries.toSorted((a, b) => depthOf(a) - depthOf(b)).slice(0, faults + 1);
}

export function blockersOf(x: OpenCommand, faults: number): OpenCommand[] {
  const found = new Set<OpenCommand>();
  for (const start of scanStarts(x, faults)) {
    for (let at = start.ahead; at; at = at.ahead) if (blocks(at.command, x, faults)) found.add(at.command);
  }
  return [...found];
}

/** Whether every blocker of x is ready and has a high of `minHigh` or more. */
export function blockersReach(x: OpenCommand, minHigh: number, faults: number): boolean {
  for (const start of scanStarts(x, faults)) {
    // From the front, where the blockers that fail are likeliest.
    for (let at = start.queue.front; at && at !== start; at = at.behind) {
      const y = at.command;
      if ((!y.ready || y.high < minHigh) && blocks(y, x, faults)) return false;
    }
  }
  return true;
}

/** A scan that can pause on a blocker. Support only grows, so what it has passed never blocks again. */
export class BlockerScan {
  private readonly starts: Entry[];
  private at: Entry | undefined;

  constructor(
    private readonly command: OpenCommand,
    private readonly faults: number,
  ) {
    this.starts = scanStarts(command, faults);
  }

  /** A present blocker, if there is one. The scan runs towards the fronts, so it finds a lasting one. */
  blocker(): OpenCommand | undefined {
    for (;;) {
      for (; this.at; this.at = this.at.ahead) {
        const y = this.at.command;
        if (!y.taken && blocks(y, this.command, this.faults)) return y;
      }
      const start = this.starts.pop();
      if (!start) return undefined;
      this.at = start.ahead;
    }
  }
}
