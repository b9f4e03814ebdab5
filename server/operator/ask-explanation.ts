// Asks every present member for an explanation, and prefers the one that f+1 of them give.

import { Agent, request } from 'undici';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { routeUrl } from '../../sdk/protocol/route-url.js';
import { problemSchema } from '../api/http/problems.js';
import { explanationSchema, type PositionExplanation } from '../explain/schema.js';

const TIMEOUT_MS = 5000;
const MAX_ANSWER_BYTES = 2 ** 20;

/** Replicas of the first release say nothing of epochs. */
const answerSchema = explanationSchema.partial({ epoch: true, pickedInEpoch: true, replicas: true });

export interface Account {
  explanation: PositionExplanation;
  /** The numbers of the replicas that gave it. */
  from: number[];
}

/** Leaves out what a replica may have learnt since the pick, on which honest ones can differ. */
function essenceOf({ logged, ...rest }: PositionExplanation): string {
  const counted = logged.map((entry) => (entry?.counted ? entry : null));
  return JSON.stringify({ ...rest, counted }, (key, value) => (key === 'position' ? undefined : value));
}

async function askOne(api: string, position: number, dispatcher: Agent): Promise<PositionExplanation> {
  const url = routeUrl(api, `/v1/commitments/${position}/explanation`);
  const { statusCode, body } = await request(url, { dispatcher, signal: AbortSignal.timeout(TIMEOUT_MS) });
  const json = await body.json().catch(() => undefined);
  const { data: explanation } = answerSchema.safeParse(json);
  if (statusCode === 200 && explanation?.position === position) {
    const { epoch = 0, pickedInEpoch = 0, replicas = [...explanation.logged.keys()], ...rest } = explanation;
    return { ...rest, epoch, pickedInEpoch, replicas };
  }
  const { data: problem } = problemSchema.safeParse(json);
  const detail = problem?.detail.slice(0, 200) ?? `answers HTTP ${statusCode} with no explanation`;
  throw new PhalanxError(problem?.code ?? 'unreadable', detail);
}

/** It does not wait for the slowest replica. Without f+1 alike that still have the logs, it gives the commonest. */
export async function askForExplanation({ replicas, numbers }: Epoch, position: number): Promise<Account> {
  const dispatcher = new Agent({ maxResponseSize: MAX_ANSWER_BYTES, connectTimeout: TIMEOUT_MS });
  const accounts = new Map<string, Account>();
  const faults = new Set<string>();
  const tolerated = faultsTolerated(replicas.length);
  let prunedAt = 0;
  const isWhole = ({ explanation, from }: Account): boolean => from.length > tolerated && !explanation.pruned;
  const ask = async (api: string, replica: number): Promise<void> => {
    try {
      const explanation = await askOne(api, position, dispatcher);
      const essence = essenceOf(explanation);
      const account = accounts.get(essence) ?? { explanation, from: [] };
      accounts.set(essence, account);
      account.from.push(replica);
      if (isWhole(account)) await dispatcher.destroy();
    } catch (error) {
      if (error instanceof PhalanxError && error.code === 'pruned') prunedAt++;
      faults.add(error instanceof PhalanxError ? error.message : 'no answer');
    }
  };
  await Promise.all(replicas.map(({ api }, place) => ask(api, numbers[place] as number)));
  await dispatcher.destroy();
  const [best] = [...accounts.values()].sort(
    (a, b) => Number(isWhole(b)) - Number(isWhole(a)) || b.from.length - a.from.length,
  );
  if (best) return { ...best, from: best.from.sort((a, b) => a - b) };
  const message = `no replica explains position ${position}: ${[...faults].sort().join('; ')}`;
  if (prunedAt > tolerated)
    throw new PhalanxError('pruned', message, {
      remedy: 'Choose a later position. "phalanx status" shows the oldest that each replica keeps.',
    });
  throw new PhalanxError('no-explanation', message, {
    remedy:
      'Run "phalanx status" to see which replicas are up, and their last position. If all have been replaced, name a present one with --via.',
  });
}
