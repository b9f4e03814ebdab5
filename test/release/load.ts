// Clients that never stop submitting, and the check that the order holds just what they were told.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { until } from '../support/basics.js';
import { put } from './clients.js';

const IN_FLIGHT = 8;
const PAUSE_MS = 20;

export function startLoad(clients) {
  /** For each client, its requests in the order of the calls. */
  const calls = clients.map(() => []);
  let [running, answered] = [true, 0];
  let failure;
  const work = async (client, own) => {
    while (running) {
      const call = { request: put(client.proposer, String(own.length)), answer: undefined };
      own.push(call);
      call.answer = await client.submit(call.request);
      answered++;
      await sleep(PAUSE_MS);
    }
  };
  const workers = clients.flatMap((client, i) =>
    Array.from({ length: IN_FLIGHT }, () =>
      work(client, calls[i]).catch((error) => {
        failure ??= error;
      }),
    ),
  );
  onTestFinished(() => {
    running = false;
  });

  return {
    calls,
    /** Waits until requests that were sent after this call have been answered. Returns the highest position. */
    async progress() {
      const goal = answered + 3 * workers.length;
      await until(() => failure || answered >= goal, 120_000);
      if (failure) throw failure;
      return lastPosition(calls);
    },
    /** Waits for the last answers. Returns the highest position. */
    async stop() {
      running = false;
      await Promise.all(workers);
      if (failure) throw failure;
      return lastPosition(calls);
    },
    /** Each client's requests are there once each, in the order of its calls, and where it was told. */
    expectAllIn(history) {
      for (const [i, { proposer }] of clients.entries()) {
        const held = history
          .filter((commitment) => commitment.proposer === proposer)
          .flatMap(({ position, requests }) => requests.map((request, index) => [request, position, index]));
        expect(held).toEqual(calls[i].map(({ request, answer }) => [request, answer.position, answer.index]));
      }
    },
  };
}

const lastPosition = (calls) =>
  calls.flat().reduce((last, { answer }) => Math.max(last, answer?.position ?? 0), 0);
