// Asks every member of an epoch how it is. Members go by their numbers for life.

import { setTimeout as sleep } from 'node:timers/promises';
import { Agent, request } from 'undici';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { routeUrl } from '../../sdk/protocol/route-url.js';
import { type Status, statusSchema } from '../api/status.js';
import { NETWORK_ERRORS } from '../peers/network-errors.js';

export type Answer =
  | { status: Status; fault?: undefined }
  | {
      status?: undefined;
      fault: { code: 'no-answer' | 'wrong-cluster' | 'wrong-replica' | 'unreadable'; detail: string };
    };

export interface Survey {
  answers: ReadonlyMap<number, Answer>;
  /** Commands waited for all of `STALL_MS`, and no position was given out. */
  stalled: boolean;
}

const ANSWER_TIMEOUT_MS = 3000;
const MAX_ANSWER_BYTES = 2 ** 20;
/** Longer than a round's timeout at its default cap. */
export const STALL_MS = 6000;
const POLL_MS = 200;

export const apiOf = ({ replicas, numbers }: Epoch, replica: number): string =>
  replicas[numbers.indexOf(replica)]?.api ?? '';

/** Version 0.1.0 knows only epoch 0. */
export const isBehind = (status: Status, { epoch }: Epoch): boolean => (status.epoch ?? 0) < epoch;

function interpret(cluster: Epoch, replica: number, statusCode: number, text: string): Answer {
  let status: Status;
  try {
    status = statusSchema.parse(JSON.parse(text));
  } catch {
    const what =
      statusCode === 200 ? 'with something that this version cannot read as a status' : `HTTP ${statusCode}`;
    return { fault: { code: 'unreadable', detail: `answers ${what}` } };
  }
  if (status.cluster !== cluster.id) {
    const detail = `belongs to another cluster: its id is ${status.cluster.slice(0, 64)}, not ${cluster.id}`;
    return { fault: { code: 'wrong-cluster', detail } };
  }
  // Until it enters the epoch, a newcomer has no number, and a member with a new key has its old one.
  if (isBehind(status, cluster) && status.role !== 'leaving' && !cluster.numbers.includes(status.replica))
    return { status: { ...status, replica } };
  if (status.replica !== replica) {
    return {
      fault: { code: 'wrong-replica', detail: `has the wrong key: it runs as replica ${status.replica}` },
    };
  }
  return { status };
}

async function ask(cluster: Epoch, replica: number, dispatcher: Agent): Promise<Answer> {
  const signal = AbortSignal.timeout(ANSWER_TIMEOUT_MS);
  try {
    const url = routeUrl(apiOf(cluster, replica), '/v1/status');
    const { statusCode, body } = await request(url, { dispatcher, signal });
    return interpret(cluster, replica, statusCode, await body.text());
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    const isLate = signal.aborted || code === 'UND_ERR_CONNECT_TIMEOUT';
    const reason = isLate
      ? `it was silent for ${ANSWER_TIMEOUT_MS / 1000} s`
      : (NETWORK_ERRORS[code ?? ''] ?? message.trim());
    return { fault: { code: 'no-answer', detail: `does not answer: ${reason}` } };
  }
}

const createDispatcher = (): Agent =>
  new Agent({ maxResponseSize: MAX_ANSWER_BYTES, connectTimeout: ANSWER_TIMEOUT_MS });

/** Asks each of these replicas once. */
export async function askEach(cluster: Epoch, replicas: readonly number[]): Promise<Answer[]> {
  const dispatcher = createDispatcher();
  try {
    return await Promise.all(replicas.map((replica) => ask(cluster, replica, dispatcher)));
  } finally {
    await dispatcher.destroy();
  }
}

export async function survey(cluster: Epoch): Promise<Survey> {
  const dispatcher = createDispatcher();
  try {
    const answers = await Promise.all(cluster.numbers.map((replica) => ask(cluster, replica, dispatcher)));
    // It takes f+1 replicas to show a stall, so that no faulty one can fake it.
    const faults = faultsTolerated(cluster.replicas.length);
    const isWaiting = (status?: Status): status is Status =>
      status?.ready === true && status.pending > status.heldBack.commands;
    let stuck = answers.map(({ status }) => status).filter(isWaiting);
    for (const endMs = performance.now() + STALL_MS; stuck.length > faults && performance.now() < endMs; ) {
      await sleep(POLL_MS);
      const later = await Promise.all(stuck.map(({ replica }) => ask(cluster, replica, dispatcher)));
      stuck = stuck.filter(
        ({ position }, i) => isWaiting(later[i]?.status) && later[i].status.position === position,
      );
    }
    const byNumber = new Map(cluster.numbers.map((replica, place) => [replica, answers[place] as Answer]));
    return { answers: byNumber, stalled: stuck.length > faults };
  } finally {
    await dispatcher.destroy();
  }
}
