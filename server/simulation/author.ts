// One replica in the log model: intake, stamps and closing logs, without signatures or votes.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { LoggedCommand } from '../ordering/types.js';

export interface SimulatedCommand extends Slot {
  digest: Hex;
}

/** The model's clock starts a day in, so that a stamp can be set back. */
export const clockUs = (nowMs: number): number => 86_400_000_000 + Math.round(nowMs * 1000);

export class Author {
  /** Everything it has stamped, in order. */
  readonly chain: LoggedCommand[] = [];
  private closed = 0;
  private readonly seen = new Set<SimulatedCommand>();
  private readonly proposers = new Map<Hex, { next: number; heldBack: Map<number, SimulatedCommand> }>();

  knows(command: SimulatedCommand): boolean {
    return this.seen.has(command);
  }

  /** Stamps a new command, or holds it back until its proposer's earlier ones are stamped. */
  accept(command: SimulatedCommand, nowMs: number): void {
    this.seen.add(command);
    const state = this.proposers.get(command.proposer) ?? { next: 1, heldBack: new Map() };
    this.proposers.set(command.proposer, state);
    state.heldBack.set(command.sequence, command);
    for (let due = state.heldBack.get(state.next); due; due = state.heldBack.get(state.next)) {
      state.heldBack.delete(state.next++);
      const timestamp = Math.max(clockUs(nowMs), (this.chain.at(-1)?.timestamp ?? 0) + 1);
      this.chain.push({ proposer: due.proposer, sequence: due.sequence, digest: due.digest, timestamp });
    }
  }

  close(): LoggedCommand[] {
    const entries = this.chain.slice(this.closed);
    this.closed = this.chain.length;
    return entries;
  }
}
