// The ready commands by time, for the steps after `normal`.
import { BlockerScan } from './blockers.js';
import { CommandHeap } from './heap.js';
import { byTime, type OpenCommand, type Order } from './open-command.js';

interface Watch {
  scan: BlockerScan;
  blocker: OpenCommand | undefined;
}

export class ReadyIndex {
  private readonly ready: CommandHeap;
  /** Ready commands with no known blocker. Each of the others watches one, and returns when that goes. */
  private readonly candidates = new CommandHeap('candidateIndex', byTime);
  private readonly watches = new Map<OpenCommand, Watch>();
  private readonly watchers = new Map<OpenCommand, Set<OpenCommand>>();
  /** Indexed only on demand: most are picked `normal` before anything asks. */
  private readonly stale: OpenCommand[] = [];

  constructor(
    private readonly faults: number,
    anchorOrder: Order,
  ) {
    this.ready = new CommandHeap('readyIndex', anchorOrder);
  }

  /** Call before a command's stamps change, while the heaps can still find their way round it. */
  withdraw(command: OpenCommand): void {
    if (command.readyIndex < 0) return;
    this.ready.delete(command);
    this.candidates.delete(command);
    const watch = this.watches.get(command);
    if (watch?.blocker) this.watchers.get(watch.blocker)?.delete(command);
  }

  /** Call when a command has become ready, or is ready and has one more stamp. */
  offer(command: OpenCommand): void {
    if (command.isStale) return;
    command.isStale = true;
    this.stale.push(command);
  }

  delete(command: OpenCommand): void {
    this.withdraw(command);
    if (this.watches.size > 0) this.watches.delete(command);
    const watchers = this.watchers.size > 0 && this.watchers.get(command);
    if (!watchers) return;
    this.watchers.delete(command);
    for (const watcher of watchers) this.candidates.add(watcher);
  }

  refresh(): void {
    for (let command = this.stale.pop(); command; command = this.stale.pop()) {
      command.isStale = false;
      if (command.taken) continue;
      this.ready.add(command);
      this.candidates.add(command);
    }
  }

  /** The first ready command in the anchor order. */
  anchor(): OpenCommand | undefined {
    this.refresh();
    return this.ready.first;
  }

  /** The earliest ready command that nothing blocks. */
  safe(): OpenCommand | undefined {
    this.refresh();
    for (let command = this.candidates.first; command; command = this.candidates.first) {
      const scan = this.watches.get(command)?.scan ?? new BlockerScan(command, this.faults);
      const blocker = scan.blocker();
      if (!blocker) return command;
      this.candidates.delete(command);
      this.watches.set(command, { scan, blocker });
      this.watchers.set(blocker, (this.watchers.get(blocker) ?? new Set<OpenCommand>()).add(command));
    }
    return undefined;
  }
}
