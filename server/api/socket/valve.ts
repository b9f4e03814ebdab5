// Flow control for one client's socket. What has been read is worked off in steps, in the queues, and the socket is left
// unread meanwhile. So a flood waits in the client's own buffers, for as long as the replica is making room.
import type { WebSocket } from 'ws';
import { ITEM_OVERHEAD_BYTES, type SocketMemory } from '../http/socket-memory.js';
import type { Client, FairQueue, Job } from '../scheduling/fair-queue.js';
import { BULK_BYTES, type Queues } from '../scheduling/queues.js';
import { lookAgainMs } from '../scheduling/right-of-way.js';

const JOB_MS = 0.5;
/** Queries and repeated replies that may wait in their queues while the socket is read on. */
const MAX_ASIDE = 64;
/** Heartbeats without an execution, after which no room is expected, and a client is read and refused. */
const PATIENT_BEATS = 5;

export interface Step {
  /** What it keeps in memory, and has to go through. */
  bytes: number;
  run(): void;
  /** How long it must give way to lighter clients. The first call takes a place in line. */
  yieldMs?(): number;
}

export interface ValveHost {
  readonly client: Client;
  readonly queues: Queues;
  /** Whether the client has used up its part of the backlog. */
  isUsedUp(): boolean;
}

export class Valve {
  private readonly steps: Step[] = [];
  private asideCount = 0;
  private stuckBeats = 0;
  private isQueued = false;
  private isClosed = false;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly socket: Pick<WebSocket, 'pause' | 'resume' | 'isPaused'>,
    private readonly memory: Pick<SocketMemory, 'park'>,
    private readonly host: ValveHost,
  ) {}

  /** Call as a frame is read, which is in a job of `intake`. */
  pass(steps: readonly Step[]): void {
    const [first] = steps;
    const isAlone = first && steps.length === 1 && !this.socket.isPaused;
    if (isAlone && first.bytes <= BULK_BYTES && !first.yieldMs?.()) first.run();
    else {
      this.steps.push(...steps);
      this.memory.park(steps.reduce((sum, { bytes }) => sum + bytes + ITEM_OVERHEAD_BYTES, 0));
    }
    this.settle();
  }

  get hasSteps(): boolean {
    return this.steps.length > 0;
  }

  /** For work that later frames need not wait for. */
  aside(queue: FairQueue, bytes: number, job: Job): void {
    this.asideCount++;
    this.memory.park(bytes);
    queue.push(this.host.client, (isLate) => {
      this.asideCount--;
      this.memory.park(-bytes);
      if (!this.isClosed) job(isLate);
      this.settle();
    });
  }

  /** Call after each execution, whoever's commands it had. */
  progressed(): void {
    this.stuckBeats = 0;
    if (this.socket.isPaused) this.settle();
  }

  beat(): void {
    if (!this.socket.isPaused) return;
    this.stuckBeats++;
    this.settle();
  }

  /** Reads on, so that the closing handshake is heard. */
  close(): void {
    this.isClosed = true;
    while (this.takeStep());
    this.socket.resume();
  }

  private get holds(): boolean {
    if (this.asideCount >= MAX_ASIDE) return true;
    return this.stuckBeats < PATIENT_BEATS && this.host.isUsedUp();
  }

  private settle(): void {
    if (this.isClosed || this.isQueued) return;
    const { holds, socket } = this;
    const [next] = this.steps;
    if (holds || next) socket.pause();
    else if (socket.isPaused) socket.resume();
    if (holds || !next) return;
    const yieldMs = next.yieldMs?.();
    if (yieldMs) {
      this.settleAfter(yieldMs);
      return;
    }
    const { queues, client } = this.host;
    this.isQueued = true;
    queues[next.bytes > BULK_BYTES ? 'reads' : 'intake'].push(client, this.work);
  }

  private settleAfter(yieldMs: number): void {
    if (this.timer) return;
    this.timer = setTimeout(() => {
      this.timer = undefined;
      this.settle();
    }, lookAgainMs(yieldMs)).unref();
  }

  private readonly work = (): void => {
    const endMs = performance.now() + JOB_MS;
    do this.takeStep()?.run();
    while (
      performance.now() < endMs &&
      (this.steps[0]?.bytes ?? Number.POSITIVE_INFINITY) <= BULK_BYTES &&
      !this.holds &&
      !this.steps[0]?.yieldMs?.()
    );
    this.isQueued = false;
    this.settle();
  };

  private takeStep(): Step | undefined {
    const step = this.steps.shift();
    if (step) this.memory.park(-step.bytes - ITEM_OVERHEAD_BYTES);
    return step;
  }
}
