// Waits for commands, and wakes every waiter at a cut, after which a command may never be executed here.
import type { Hex } from '../../../sdk/protocol/bytes.js';
import type { ReplicaService } from '../../service/service.js';
import type { CommandName, CommitWatcher, Outcome } from '../read/commit-watcher.js';
import type { Client } from '../scheduling/fair-queue.js';
import { roleOf, termsAhead } from './standing.js';

export class Waits {
  private readonly wakers = new Map<(outcome: undefined) => void, Hex>();
  private epoch: number;

  constructor(
    private readonly service: ReplicaService,
    private readonly watcher: CommitWatcher,
  ) {
    this.epoch = termsAhead(service).epoch;
    // A leaver enters no epoch. It leaves in the turn in which the cut gets its receipt.
    service.on('receipts', this.look).on('epochs', this.look);
  }

  /** Undefined if a cut came first. Only a member can order a command, so no other waits, unless it will call `wake`. */
  until(
    client: Client,
    command: CommandName,
    endMs: number,
    isWatched = false,
  ): Promise<Outcome | undefined> {
    const mayWait = isWatched || roleOf(this.service) === 'member';
    const waitMs = mayWait ? Math.max(0, Math.ceil(endMs - performance.now())) : 0;
    return new Promise((resolve, reject) => {
      this.wakers.set(resolve, command.digest);
      const end = (): boolean => this.wakers.delete(resolve);
      this.watcher.waitAs(client, command, waitMs).then(resolve, reject).then(end);
    });
  }

  wake(digest: Hex): void {
    for (const [wake, awaited] of this.wakers) if (awaited === digest) wake(undefined);
  }

  close(): void {
    this.service.off('receipts', this.look).off('epochs', this.look);
  }

  private readonly look = (): void => {
    const { epoch } = termsAhead(this.service);
    if (epoch === this.epoch) return;
    this.epoch = epoch;
    for (const wake of this.wakers.keys()) wake(undefined);
    this.wakers.clear();
  };
}
