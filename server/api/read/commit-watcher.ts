// Lets a route wait for a command's receipt. It watches the slot, so that a rival's win ends the wait too.

import type { Hex } from '../../../sdk/protocol/bytes.js';
import type { Slot } from '../../../sdk/protocol/command.js';
import type { Receipt } from '../../../sdk/protocol/receipt.js';
import { unlessDamaged } from '../../context/damage.js';
import type { CommitmentBatch } from '../../execution/commitment-chain.js';
import type { Commitment } from '../../execution/ports.js';
import { slotKey } from '../../ordering/slot-key.js';
import type { Client, FairQueue } from '../scheduling/fair-queue.js';
import type { History } from './history.js';

export interface CommandName extends Slot {
  digest: Hex;
}

export type Outcome =
  | { status: 'committed'; commitment: Commitment; receipt: Receipt }
  | { status: 'lost'; winner: Commitment }
  /** The slot is used, and it is no longer known here by which command. */
  | { status: 'pruned' }
  /** The wait ran out. */
  | { status: 'pending' };

interface Wait {
  command: CommandName;
  timer: NodeJS.Timeout;
  resolve(outcome: Outcome): void;
}

const PENDING: Outcome = { status: 'pending' };
const PRUNED: Outcome = { status: 'pruned' };

export class CommitWatcher {
  private readonly bySlot = new Map<string, Set<Wait>>();
  private readonly awaitingReceipt = new Map<Wait, Commitment>();
  private closed = false;

  constructor(
    private readonly history: History,
    private readonly reads: FairQueue,
  ) {
    history.on('executed', this.executed);
    history.on('receipts', this.receipted);
    history.on('pruned', this.pruned);
  }

  /** For a command that a client has sent, perhaps again. An old receipt can need a whole tree to be built. */
  async waitAs(client: Client, command: CommandName, timeoutMs: number): Promise<Outcome> {
    if (this.history.store.commitments.inSlot(command)) await this.reads.turnOf(client);
    return this.wait(command, timeoutMs);
  }

  wait(command: CommandName, timeoutMs: number): Promise<Outcome> {
    const { commitments } = this.history.store;
    const taken = commitments.inSlot(command);
    if (!taken && commitments.isPruned(command)) return Promise.resolve(PRUNED);
    const outcome = taken && this.outcomeOf(command, taken);
    if (outcome || this.closed || timeoutMs === 0) return Promise.resolve(outcome ?? PENDING);
    return new Promise((resolve) => {
      const wait: Wait = { command, resolve, timer: setTimeout(() => this.end(wait, PENDING), timeoutMs) };
      const key = slotKey(command);
      if (taken) this.awaitingReceipt.set(wait, taken);
      else this.bySlot.set(key, (this.bySlot.get(key) ?? new Set<Wait>()).add(wait));
    });
  }

  /** Ends every wait, now and later, as if it had run out. */
  close(): void {
    this.closed = true;
    this.history.off('executed', this.executed);
    this.history.off('receipts', this.receipted);
    this.history.off('pruned', this.pruned);
    for (const waits of [...this.bySlot.values(), this.awaitingReceipt.keys()]) {
      for (const wait of waits) this.end(wait, PENDING);
    }
  }

  private outcomeOf({ digest }: CommandName, commitment: Commitment): Outcome | undefined {
    if (commitment.digest !== digest) return { status: 'lost', winner: commitment };
    const receipt = this.history.receipt(commitment.position);
    return receipt && { status: 'committed', commitment, receipt };
  }

  private end(wait: Wait, outcome: Outcome): void {
    clearTimeout(wait.timer);
    if (!this.awaitingReceipt.delete(wait)) {
      const key = slotKey(wait.command);
      const waits = this.bySlot.get(key);
      if (waits?.delete(wait) && waits.size === 0) this.bySlot.delete(key);
    }
    wait.resolve(outcome);
  }

  private readonly executed = ({ commitments }: CommitmentBatch): void => {
    if (this.bySlot.size === 0) return;
    for (const commitment of commitments) {
      const key = slotKey(commitment);
      for (const wait of this.bySlot.get(key) ?? []) {
        if (wait.command.digest === commitment.digest) this.awaitingReceipt.set(wait, commitment);
        else this.end(wait, { status: 'lost', winner: commitment });
      }
      this.bySlot.delete(key);
    }
  };

  private readonly pruned = (position: number, hasJumped: boolean): void => {
    for (const [wait, commitment] of this.awaitingReceipt)
      if (commitment.position <= position) this.end(wait, PRUNED);
    if (!hasJumped) return;
    for (const waits of this.bySlot.values())
      for (const wait of waits)
        if (this.history.store.commitments.isPruned(wait.command)) this.end(wait, PRUNED);
  };

  private readonly receipted = (position: number): void => {
    // Any number of clients may wait for one command.
    const outcomes = new Map<number, Outcome | undefined>();
    for (const [wait, commitment] of this.awaitingReceipt) {
      if (commitment.position > position) continue;
      const outcome =
        outcomes.get(commitment.position) ?? unlessDamaged(() => this.outcomeOf(wait.command, commitment));
      outcomes.set(commitment.position, outcome);
      if (outcome) this.end(wait, outcome);
    }
  };
}
