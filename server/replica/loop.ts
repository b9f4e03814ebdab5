// The one place where "on disk before it leaves" is made true: handle all waiting events, sync once, then send.
import type { Instant } from '../context/context.js';
import { explainStorageError } from '../storage/database.js';
import type { Store } from '../storage/store.js';
import type { Core, Effects } from './core.js';

/** The world outside the loop. The server gives it sockets and timers, and the simulator its own. */
export interface LoopHost {
  now(): Instant;
  /** Calls `turn` after the delay, in place of any earlier request. 0 means once waiting input is read. */
  schedule(delayMs: number): void;
  send(to: number, messages: Uint8Array[]): void;
  /** Called after every turn, with `syncMs` if it synced. */
  finished(effects: Effects, syncMs: number | undefined): void;
  /** The loop has stopped for good. */
  failed(error: unknown): void;
}

/** Runs inside a turn. The function that it returns, if any, is called once the turn is on disk. */
export type Task = (core: Core, now: Instant) => (() => void) | undefined;

export class Loop {
  private tasks: Task[] = [];
  private stopped = false;

  constructor(
    private readonly core: Core,
    private readonly store: Store,
    private readonly host: LoopHost,
  ) {
    host.schedule(0);
  }

  enqueue(task: Task): void {
    if (this.stopped) return;
    if (this.tasks.push(task) === 1) this.host.schedule(0);
  }

  /** Runs a task now, between turns, so that the caller can count its cost. It belongs to the next turn. */
  apply(task: Task): void {
    this.guard(() => {
      this.store.begin();
      const reply = task(this.core, this.host.now());
      this.enqueue(() => reply);
    });
  }

  receive(from: number, message: Uint8Array): void {
    this.enqueue((core, now) => void core.receive(from, message, now));
  }

  linkChanged(peer: number, up: boolean): void {
    this.enqueue((core, now) => void core.linkChanged(peer, up, now));
  }

  turn(): void {
    this.guard(() => this.runTurn());
  }

  stop(): void {
    this.stopped = true;
    this.tasks = [];
  }

  private guard(work: () => void): void {
    if (this.stopped) return;
    try {
      work();
    } catch (error) {
      // Memory may now be ahead of the disk, and only a restart can bring them together.
      this.stop();
      this.host.failed(explainStorageError(error, this.store.database.name));
    }
  }

  private runTurn(): void {
    const { core, store, host, tasks } = this;
    this.tasks = [];
    const now = host.now();
    store.begin();
    const replies = tasks.flatMap((task) => task(core, now) ?? []);
    const effects = core.advance(host.now());
    if (effects.halt) throw effects.halt;

    // While nothing leaves, writes stay in the open transaction, and one later sync serves them all.
    const leaves = effects.messages.length + effects.executed.length + replies.length > 0;
    const syncMs = leaves || effects.mustSync ? this.sync() : undefined;
    this.send(effects);
    for (const reply of replies) reply();
    host.finished(effects, syncMs);
    if (this.tasks.length === 0) host.schedule(Math.max(0, effects.wakeAtMs - host.now().elapsedMs));
  }

  private sync(): number {
    const startMs = this.host.now().elapsedMs;
    this.store.sync();
    return this.host.now().elapsedMs - startMs;
  }

  private send({ messages }: Effects): void {
    const byPeer = new Map<number, Uint8Array[]>();
    for (const { to, message } of messages) {
      const queued = byPeer.get(to);
      if (queued) queued.push(message);
      else byPeer.set(to, [message]);
    }
    for (const [to, queued] of byPeer) this.host.send(to, queued);
  }
}
