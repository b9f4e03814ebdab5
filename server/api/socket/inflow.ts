// The commands that came by socket and are not executed yet, by proposer. Only admitted commands count, each once,
// so replays and forgeries cannot use up another proposer's part.
import type { Hex } from '../../../sdk/protocol/bytes.js';
import type { Limits } from '../../../sdk/protocol/cluster.js';
import type { Command, Slot } from '../../../sdk/protocol/command.js';
import type { Usage } from '../../mempool/budget.js';

/** The parts of the backlog that proposers divide among them. More bytes would only make the waves long. */
const COMMANDS_PART = 3 / 8;
const BYTES_PART = 1 / 4;
/** Keys are free, so there is a least part, however many proposers there are. */
const MOST_PARTS = 64;

interface Account {
  /** By sequence number. */
  sizes: Map<number, number>;
  bytes: number;
}

export class Inflow {
  private readonly accounts = new Map<Hex, Account>();
  private readonly total: Usage = { commands: 0, bytes: 0 };

  constructor(private readonly limits: Pick<Limits, 'backlogCommands' | 'backlogBytes'>) {}

  admitted({ proposer, sequence, body }: Command): void {
    const account = this.accounts.get(proposer) ?? { sizes: new Map<number, number>(), bytes: 0 };
    if (account.sizes.has(sequence)) return;
    this.accounts.set(proposer, account);
    account.sizes.set(sequence, body.length);
    account.bytes += body.length;
    this.total.commands++;
    this.total.bytes += body.length;
  }

  executed({ proposer, sequence }: Slot): void {
    const account = this.accounts.get(proposer);
    const bytes = account?.sizes.get(sequence);
    if (!account || bytes === undefined) return;
    account.sizes.delete(sequence);
    account.bytes -= bytes;
    this.total.commands--;
    this.total.bytes -= bytes;
    if (account.sizes.size === 0) this.accounts.delete(proposer);
  }

  /**
   * Whether a proposer would have used up its part with `more`. Once half the room is taken the parts are equal, so
   * every replica stops at about the same command of a client, and few bodies have to be fetched.
   */
  isUsedUp(proposer: Hex, more: Usage): boolean {
    if (this.partOf(this.total.commands + more.commands, this.total.bytes + more.bytes) < 1 / 2) return false;
    const own = this.accounts.get(proposer);
    const parts = Math.min(Math.max(2, this.accounts.size), MOST_PARTS);
    return this.partOf((own?.sizes.size ?? 0) + more.commands, (own?.bytes ?? 0) + more.bytes) * parts >= 1;
  }

  private partOf(commands: number, bytes: number): number {
    const { backlogCommands, backlogBytes } = this.limits;
    return Math.max(commands / (backlogCommands * COMMANDS_PART), bytes / (backlogBytes * BYTES_PART));
  }
}
