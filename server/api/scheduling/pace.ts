// The clock by which heavy clients earn their time. It runs fast while commands are ordered promptly, so they are held
// back only as far as it takes to keep that so, and it moves for those who are already in line too.
import type { ReplicaService } from '../../service/service.js';

/** At this speed a heavy client's part is more than a replica can do. While ordering is late, the clock runs at 1. */
const MOST_SPEED = 64;
/** Ordering is prompt if what is on its way is executed in this time, beside what the network and the disk take. */
const PROMPT_MS = 40;
const PROMPT_ROUND_TRIPS = 8;
const PROMPT_SYNCS = 10;
/** The speed settles where ordering is late for a sixth of the time. */
const HALVES_IN_MS = 80;
const DOUBLES_IN_MS = 400;

interface Progress {
  position: number;
  /** Commands on their way. */
  load: number;
  /** The shortest ever, since load must not excuse itself. */
  roundTripMs: number;
  syncMs: number;
}

export class Pace {
  private speed = MOST_SPEED;
  private clockMs = 0;
  private countedAtMs = performance.now();
  private leastSyncMs = Number.POSITIVE_INFINITY;
  /** Where the commands end that were on their way at some moment, and when they should be there. */
  private goal: { position: number; dueAtMs: number } | undefined;

  /** Call after each turn that wrote to disk. */
  observe({ position, load, roundTripMs, syncMs }: Progress): void {
    this.advance();
    this.leastSyncMs = Math.min(this.leastSyncMs, syncMs);
    if (this.goal && position < this.goal.position && load > 0) return;
    const promptMs = PROMPT_MS + PROMPT_ROUND_TRIPS * roundTripMs + PROMPT_SYNCS * this.leastSyncMs;
    this.goal = load > 0 ? { position: position + load, dueAtMs: this.countedAtMs + promptMs } : undefined;
  }

  now(): number {
    this.advance();
    return this.clockMs;
  }

  /** In real time, if ordering is prompt and the speed stays as it is. */
  msUntil(atMs: number): number {
    return Math.max(0, atMs - this.now()) / this.speed;
  }

  private advance(): void {
    const nowMs = performance.now();
    const passedMs = nowMs - this.countedAtMs;
    const lateMs = Math.max(0, Math.min(nowMs - (this.goal?.dueAtMs ?? nowMs), passedMs));
    const raised = Math.min(this.speed * 2 ** ((passedMs - lateMs) / DOUBLES_IN_MS), MOST_SPEED);
    this.speed = Math.max(1, raised * 2 ** (-lateMs / HALVES_IN_MS));
    this.clockMs += (passedMs - lateMs) * raised + lateMs;
    this.countedAtMs = nowMs;
  }
}

export function paceOf(service: ReplicaService): Pace {
  const pace = new Pace();
  service.on('synced', (syncMs) => {
    const { load, roundTripMs = 0 } = service.core.tenure.core;
    pace.observe({ position: service.position, load, roundTripMs, syncMs });
  });
  return pace;
}
