// Where an HTTP request waits for its turn. A socket's commands wait in its valve.
import { setTimeout as sleep } from 'node:timers/promises';
import { Problem } from '../http/problems.js';
import { type Client, type FairQueue, MAX_WAIT_MS } from './fair-queue.js';
import { lookAgainMs, type Turn } from './right-of-way.js';

/** By connection, so that a pipelined request does not overtake one that waits. */
const lines = new WeakMap<object, { length: number; last: Promise<unknown> }>();

/** Undefined if the turn has come, so that a light client's request goes on in the job that read it. */
export function waitFor(turn: Turn, queue: FairQueue, client: Client): Promise<void> | undefined {
  const endMs = performance.now() + MAX_WAIT_MS;
  const nextLookMs = (): number => {
    const waitMs = turn.waitMs();
    if (waitMs === 0) return 0;
    if (performance.now() + waitMs <= endMs) return lookAgainMs(waitMs);
    turn.cancel();
    throw new Problem(
      'too-many-requests',
      'this address has had its part of the time, and others are submitting',
    );
  };
  const known = lines.get(client.connection);
  if (nextLookMs() === 0 && !known?.length) return undefined;

  const line = known ?? { length: 0, last: Promise.resolve() };
  lines.set(client.connection, line);
  const due = line.last.then(async () => {
    for (let waitMs = nextLookMs(); waitMs > 0; waitMs = nextLookMs()) await sleep(waitMs);
  });
  const served = due.then(() => queue.turnOf(client));
  line.last = due.catch(() => {});
  line.length++;
  const leave = (): number => line.length--;
  served.then(leave, leave);
  return served;
}
