// What the epoch commands ask of replicas over HTTP.
import { Agent, request } from 'undici';
import * as z from 'zod';
import type { Member } from '../../../sdk/protocol/cluster.js';
import { routeUrl } from '../../../sdk/protocol/route-url.js';
import { problemSchema } from '../../api/http/problems.js';
import { type PlanReport, plansSchema } from '../../api/write/plans.js';
import type { PlanFile } from '../../node/plan-file.js';

export const CALL_TIMEOUT_MS = 3000;
/** Room for the most plans that a replica keeps. */
const MAX_ANSWER_BYTES = 24 * 2 ** 20;

/** Undefined if there is no answer in JSON. */
async function call({ api }: Member, path: string, query = '', body?: Uint8Array): Promise<unknown> {
  const dispatcher = new Agent({ maxResponseSize: MAX_ANSWER_BYTES, connectTimeout: CALL_TIMEOUT_MS });
  const url = Object.assign(routeUrl(api, path), { search: query });
  try {
    const signal = AbortSignal.timeout(CALL_TIMEOUT_MS);
    return await (
      await request(url, { dispatcher, signal, body, method: body ? 'POST' : 'GET' })
    ).body.json();
  } catch {
    return undefined;
  } finally {
    await dispatcher.destroy();
  }
}

const standingSchema = z.object({ cluster: z.string(), epoch: z.int().optional(), ready: z.boolean() });

/** A replica of version 0.1.0 names no epoch. */
export const standingOf = async (member: Member): Promise<z.output<typeof standingSchema> | undefined> =>
  standingSchema.safeParse(await call(member, '/v1/status')).data;

export const plansAt = async (member: Member): Promise<(PlanReport & { request: string })[] | undefined> =>
  plansSchema.safeParse(await call(member, '/v1/plans')).data?.plans;

/** Gives a plan to the members that it follows. Returns how many took it, and what the others said. */
export async function handOver(
  file: PlanFile,
  apply: boolean,
): Promise<{ takers: number; refusals: string[] }> {
  const { replicas, numbers } = file.epochs.newest;
  const answers = await Promise.all(
    replicas.map((member) => call(member, '/v1/plans', `apply=${apply}`, file.request)),
  );
  const taken = z.object({ epochId: z.literal(file.epochId) });
  const refusals = answers.flatMap((answer, place) => {
    if (taken.safeParse(answer).success) return [];
    return `replica ${numbers[place]}: ${problemSchema.safeParse(answer).data?.detail.slice(0, 200) ?? 'no answer'}`;
  });
  return { takers: answers.length - refusals.length, refusals };
}
