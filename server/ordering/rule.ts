// The ordering rule (docs/fairness.md): agreed logs in, the total order out.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { faultsTolerated, type Strategy } from '../../sdk/protocol/cluster.js';
import type { Path } from '../../sdk/protocol/commitment.js';
import { blockersOf, blockersReach } from './blockers.js';
import { type Explanation, explain } from './explanation.js';
import { ABSENT, byHigh, byTime, type OpenCommand } from './open-command.js';
import { Queue } from './queue.js';
import { ReadyIndex } from './ready-index.js';
import { Slots } from './slots.js';
import type { AgreedLog, Picked, Released, RuleOutput } from './types.js';

export interface RuleOptions {
  replicas: number;
  strategy: Strategy;
  /** Off, commands are released as they are picked, as in the paper. For experiments only. */
  proposerOrder?: boolean;
  /** The rule must be its only writer. */
  released?: Released;
  /** To restore a rule: pass these and `released`, then apply once every log with an open entry. */
  parked?: readonly Picked[];
  onPick?: (explanation: Explanation) => void;
}

const pickOf = ({ proposer, sequence, digest, low }: OpenCommand, path: Path): Picked => ({
  proposer,
  sequence,
  digest,
  path,
  timestamp: low,
});

export class OrderingRule {
  private readonly faults: number;
  private readonly queues: Queue[];
  private readonly slots: Slots;
  private readonly index: ReadyIndex;

  constructor(private readonly options: RuleOptions) {
    this.faults = faultsTolerated(options.replicas);
    this.queues = Array.from({ length: options.replicas }, () => new Queue());
    this.slots = new Slots(options.replicas, options.released ?? new Map(), options.parked ?? []);
    this.index = new ReadyIndex(this.faults, options.strategy === 'anchor-high' ? byHigh : byTime);
  }

  /** Adds the logs of one decided order-batch and picks until the rule must wait. Never merge batches. */
  apply(logs: readonly AgreedLog[]): RuleOutput {
    for (const log of logs) this.add(log);
    const output: RuleOutput = { picked: [], released: [] };
    while (this.step(output));
    // Lets go of the commands that were picked without ever being indexed.
    this.index.refresh();
    if (this.options.proposerOrder === false) output.released = [...output.picked];
    return output;
  }

  /** Whether a command for this slot has been released or is parked. */
  isTaken(proposer: Hex, sequence: number): boolean {
    return this.slots.isTaken(proposer, sequence);
  }

  get openCount(): number {
    return this.slots.openCount;
  }

  private add({ author, entries }: AgreedLog): void {
    const queue = this.queues[author];
    if (!queue) throw new RangeError(`there is no replica ${author}`);
    for (const logged of entries) {
      const command = this.slots.open(logged);
      if (!command || command.ranks[author] !== ABSENT) continue;
      const entry = queue.append(command);
      command.ranks[author] = entry.rank;
      command.entries.push(entry);
      this.index.withdraw(command);
      command.addStamp(logged.timestamp, this.faults);
      if (command.ready) this.index.offer(command);
    }
  }

  /** Returns false to wait for more logs. */
  private step(output: RuleOutput): boolean {
    const { strategy } = this.options;
    const agreed = strategy !== 'timestamp' && this.frontsOf(this.faults + 1);
    if (agreed) return agreed.every((x) => x.ready) && this.pick(agreed, 'normal', output);

    const safe = (strategy === 'anchor' || strategy === 'anchor-high') && this.index.safe();
    if (safe) return this.pick([safe], 'safe', output);

    const anchor = this.index.anchor();
    if (!anchor || !blockersReach(anchor, Number.NEGATIVE_INFINITY, this.faults)) return false;
    return this.pick(this.force(anchor), 'forced', output, anchor);
  }

  private force(anchor: OpenCommand): OpenCommand[] {
    switch (this.options.strategy) {
      case 'timestamp':
      case 'anchor-high':
        return [anchor];
      case 'anchor-set':
        return [anchor, ...blockersOf(anchor, this.faults)];
      case 'anchor': {
        const fronts = (this.frontsOf(1) ?? []).filter((x) => x.ready).sort(byTime);
        // The anchor's blockers are ready, and no ready command has a high below its low.
        return [fronts.find((x) => x === anchor || blockersReach(x, x.low, this.faults)) ?? anchor];
      }
    }
  }

  /** The commands that are the front of so many queues or more, if there are any. */
  private frontsOf(votes: number): OpenCommand[] | undefined {
    let found: OpenCommand[] | undefined;
    for (const { front } of this.queues) {
      if (!front || ++front.command.frontVotes !== votes) continue;
      if (found) found.push(front.command);
      else found = [front.command];
    }
    for (const { front } of this.queues) if (front) front.command.frontVotes = 0;
    return found;
  }

  private pick(commands: OpenCommand[], path: Path, output: RuleOutput, anchor?: OpenCommand): true {
    if (commands.length > 1) commands.sort(byTime);
    const explanations = this.options.onPick && this.explainAll(commands, path, anchor);
    for (let i = 0; i < commands.length; i++) {
      const command = commands[i] as OpenCommand;
      // Rivals can be chosen together, and the earlier takes the slot.
      if (command.taken) continue;
      const pick = pickOf(command, path);
      output.picked.push(pick);
      this.slots.take(pick, this.close, output.released);
      if (explanations) this.options.onPick?.(explanations[i] as Explanation);
    }
    return true;
  }

  private explainAll(commands: OpenCommand[], path: Path, anchor: OpenCommand | undefined): Explanation[] {
    const asSet = this.options.strategy === 'anchor-set';
    const state = { queues: this.queues, faults: this.faults, anchor, asSet };
    return commands.map((command) => explain(command, pickOf(command, path), state));
  }

  private readonly close = (command: OpenCommand): void => {
    command.taken = true;
    this.index.delete(command);
    // Emptied, so that a paused scan which rests on this command keeps no history alive through it.
    for (let entry = command.entries.pop(); entry; entry = command.entries.pop()) entry.queue.remove(entry);
  };
}
