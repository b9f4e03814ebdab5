// Waits for commands, and wakes every waiter at a cut, after which a command may never be executed here.
import type { ReplicaService } from '../../service/service.js';
import type { CommandName, CommitWatcher, Outcome } from '../read/commit-watcher.js';
import type { Client } from '../scheduling/fair-queue.js';
import { roleOf, termsAhead } from './standing.js';

export class Waits {
  private readonly wakers = new Set<(outcome: undefined) => void>();
  private epoch: number;

  constructor(
    private readonly service: ReplicaService,
    private readonly watcher: CommitWatcher,
  ) {
    this.epoch = termsAhead(service).epoch;
    // A leaver enters no epoch. It leaves in the turn in which the cut gets its receipt.
    service.on('receipts', this.look).on('epochs', this.look);
  }

  /** Undefined if a cut came first. Only a member can order a command, so no other waits for one. */
  until(client: Client, command: CommandName, endMs: number): Promise<Outcome | undefined> {
    const waitMs = roleOf(this.service) === 'member' ? Math.max(0, Math.ceil(endMs - performance.now())) : 0;
    return new Promise((resolve, reject) => {
      this.wakers.add(resolve);
      const end = (): boolean => this.wakers.delete(resolve);
      this.watcher.waitAs(client, command, waitMs).then(resolve, reject).then(end);
    });
  }

  close(): void {
    this.service.off('receipts', this.look).off('epochs', this.look);
  }

  private readonly look = (): void => {
    const { epoch } = termsAhead(this.service);
    if (epoch === this.epoch) return;
    this.epoch = epoch;
    for (const wake of this.wakers) wake(undefined);
    this.wakers.clear();
  };
}
