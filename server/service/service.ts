// A replica's loop on Node's clock and timers, as the API and the peer links use it.
import { EventEmitter } from 'node:events';
import type { Member } from '../../sdk/protocol/cluster.js';
import type { Command } from '../../sdk/protocol/command.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import type { Receipt } from '../../sdk/protocol/receipt.js';
import type { Instant } from '../context/context.js';
import type { SigningKey } from '../crypto/ed25519.js';
import { type EpochEvent, Succession, type SuccessionOptions } from '../epochs/succession.js';
import type { Admission, Origin } from '../mempool/admission.js';
import type { Core, Effects, ExecutedBatch, Notice } from '../replica/core.js';
import { Loop } from '../replica/loop.js';
import type { Receipts } from '../replica/receipts.js';
import type { Snapshot } from '../snapshots/snapshot.js';
import type { Store } from '../storage/store.js';

export interface ServiceEvents {
  /** On disk, and signed by this replica. */
  executed: [batch: ExecutedBatch];
  /** Every position up to this one now has a receipt. */
  receipts: [position: number];
  /** History up to this position is gone. After a jump, to a snapshot, some of it was never told as `executed`. */
  pruned: [position: number, hasJumped: boolean];
  /** On disk, and told after the turn's batches and receipts. */
  epochs: [event: EpochEvent];
  synced: [durationMs: number];
  notice: [notice: Notice];
  /** The replica has stopped, and the process should end. */
  failed: [error: unknown];
}

export interface ServiceOptions extends SuccessionOptions {
  /** Hands one turn's messages to a peer's link. */
  send(to: number, messages: Uint8Array[]): void;
}

let wallOffsetMs = performance.timeOrigin;

/** Date.now() has no microseconds, so the fine clock is used, and set again whenever the two part. */
function currentInstant(): Instant {
  const elapsedMs = performance.now();
  const coarseMs = Date.now();
  if (Math.abs(wallOffsetMs + elapsedMs - coarseMs) > 2) wallOffsetMs = coarseMs - elapsedMs;
  return { wallUs: Math.round((wallOffsetMs + elapsedMs) * 1000), elapsedMs };
}

/** Read `core` and `store` freely between turns. Change them only in a task of `loop`. */
export class ReplicaService extends EventEmitter<ServiceEvents> {
  readonly epochs: Epochs;
  readonly store: Store;
  readonly core: Succession;
  readonly loop: Loop;
  readonly receipts: Receipts;
  receiptPosition: number;
  private prunedThrough: number;
  private immediate: NodeJS.Immediate | undefined;
  private timer: { handle: NodeJS.Timeout; atMs: number } | undefined;

  constructor(options: ServiceOptions) {
    super();
    this.epochs = options.epochs;
    this.store = options.store;
    this.store.begin();
    this.core = new Succession(options, currentInstant());
    this.receipts = this.core.receipts;
    this.store.sync();
    this.receiptPosition = this.core.status().receiptPosition;
    this.prunedThrough = this.store.floor.position;
    this.loop = new Loop(this.core, this.store, {
      now: currentInstant,
      schedule: (delayMs) => this.schedule(delayMs),
      send: options.send,
      finished: (effects, syncMs) => this.announce(effects, syncMs),
      failed: (error) => this.emit('failed', error),
    });
  }

  /** The epoch that is being executed. Read it anew each time. */
  get cluster(): Epoch {
    return this.core.tenure.epoch;
  }

  /** This replica's place in that epoch's member list, or LEARNER. */
  get self(): number {
    return this.core.tenure.seat.self;
  }

  /** The key that it has in that epoch. */
  get key(): SigningKey {
    return this.core.tenure.seat.key;
  }

  /** That key's number for life. A newcomer has none before its first epoch. */
  get number(): number | undefined {
    return this.epochs.numberOf(this.key.publicKey);
  }

  get planned(): Member[] {
    return this.core.plans.all.flatMap(({ plan }) => plan.terms.replicas);
  }

  get snapshots(): readonly Snapshot[] {
    return this.core.snapshots.shelf.held;
  }

  get position(): number {
    return this.core.status().position;
  }

  get isOrdering(): boolean {
    const { backlog, open } = this.core.status();
    return backlog.commands + open > 0;
  }

  receipt(position: number): Receipt | undefined {
    return this.receipts.at(position);
  }

  /** Resolves once the command, if it was taken, is on disk. */
  submit(command: Command, origin: Origin): Promise<Admission> {
    return this.transact((core, now) => core.submit(command, origin, now), 'apply');
  }

  /** Runs a task of the loop, and resolves once its turn is on disk. If it throws, the replica stops. */
  transact<T>(task: (core: Core, now: Instant) => T, how: 'enqueue' | 'apply' = 'enqueue'): Promise<T> {
    return new Promise((resolve) => {
      this.loop[how]((core, now) => {
        const value = task(core, now);
        return () => resolve(value);
      });
    });
  }

  /** Ends the loop. The caller closes the store. */
  stop(): void {
    this.loop.stop();
    clearImmediate(this.immediate);
    clearTimeout(this.timer?.handle);
  }

  private schedule(delayMs: number): void {
    if (delayMs === 0) {
      this.immediate ??= setImmediate(() => {
        this.immediate = undefined;
        this.loop.turn();
      });
      return;
    }
    // An early turn does no harm, and is cheaper than setting the timer again after every event.
    const atMs = performance.now() + delayMs;
    if (atMs + 1 >= (this.timer?.atMs ?? Number.POSITIVE_INFINITY)) return;
    clearTimeout(this.timer?.handle);
    const handle = setTimeout(() => {
      this.timer = undefined;
      this.schedule(0);
    }, Math.ceil(delayMs));
    this.timer = { handle, atMs };
  }

  private announce({ executed, notices, receiptPosition }: Effects, syncMs: number | undefined): void {
    if (syncMs !== undefined) this.emit('synced', syncMs);
    for (const notice of notices) this.emit('notice', notice);
    for (const batch of executed) {
      this.receipts.remember(batch.checkpoint.first, batch.tree);
      this.emit('executed', batch);
    }
    if (receiptPosition !== this.receiptPosition) {
      this.receiptPosition = receiptPosition;
      this.emit('receipts', receiptPosition);
    }
    if (syncMs === undefined) return;
    const events = this.core.events.splice(0);
    const { position } = this.store.floor;
    if (position !== this.prunedThrough) {
      this.prunedThrough = position;
      this.emit(
        'pruned',
        position,
        events.some(({ kind }) => kind === 'joined'),
      );
    }
    for (const event of events) this.emit('epochs', event);
  }
}
