// Which slots are open or taken, and the last stage of the rule: proposer order.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { OpenCommand } from './open-command.js';
import type { LoggedCommand, Picked, Released } from './types.js';

/** Exists only while the proposer has an open or a parked command. */
interface ActiveProposer {
  lastReleased: number;
  open: Map<number, OpenCommand>;
  parked: Map<number, Picked> | undefined;
}

export class Slots {
  private readonly active = new Map<Hex, ActiveProposer>();
  openCount = 0;

  constructor(
    private readonly replicas: number,
    private readonly released: Released,
    parked: readonly Picked[],
  ) {
    for (const pick of parked) this.park(this.activate(pick.proposer), pick);
  }

  isTaken(proposer: Hex, sequence: number): boolean {
    const state = this.active.get(proposer);
    if (!state) return sequence <= (this.released.get(proposer) ?? 0);
    return sequence <= state.lastReleased || state.parked?.has(sequence) === true;
  }

  /** The command that a log entry names, unless its slot is taken. Only the slot is trusted to find it. */
  open(logged: LoggedCommand): OpenCommand | undefined {
    const { proposer, sequence, digest } = logged;
    const first = this.active.get(proposer)?.open.get(sequence);
    const known = first?.digest === digest ? first : first?.rivals?.get(digest);
    if (known) return known;
    if (!first && this.isTaken(proposer, sequence)) return undefined;

    const command = new OpenCommand(logged, this.replicas);
    this.openCount++;
    if (first) first.rivals = (first.rivals ?? new Map<Hex, OpenCommand>()).set(digest, command);
    else this.activate(proposer).open.set(sequence, command);
    return command;
  }

  /** Takes a pick's slot, closes every command for it, and appends what proposer order lets out. */
  take(pick: Picked, close: (command: OpenCommand) => void, out: Picked[]): void {
    const state = this.activate(pick.proposer);
    const first = state.open.get(pick.sequence);
    if (!first) throw new Error('picked a command that is not open');
    state.open.delete(pick.sequence);
    this.openCount -= 1 + (first.rivals?.size ?? 0);
    close(first);
    first.rivals?.forEach(close);
    first.rivals = undefined;

    if (pick.sequence !== state.lastReleased + 1) {
      this.park(state, pick);
      return;
    }
    for (let next: Picked | undefined = pick; next; next = state.parked?.get(state.lastReleased + 1)) {
      out.push(next);
      state.parked?.delete(next.sequence);
      state.lastReleased = next.sequence;
    }
    this.released.set(pick.proposer, state.lastReleased);
    if (state.open.size === 0 && !state.parked?.size) this.active.delete(pick.proposer);
  }

  private park(state: ActiveProposer, pick: Picked): void {
    state.parked ??= new Map();
    state.parked.set(pick.sequence, pick);
  }

  private activate(proposer: Hex): ActiveProposer {
    let state = this.active.get(proposer);
    if (!state) {
      state = { lastReleased: this.released.get(proposer) ?? 0, open: new Map(), parked: undefined };
      this.active.set(proposer, state);
    }
    return state;
  }
}
