// The victims: clients that each send requests with a nonce, which a front-runner can only quote by reading it.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Agent, request as post } from 'undici';
import * as z from 'zod';
import { connect } from '../../sdk/index.js';
import { type Hex, utf8 } from '../../sdk/protocol/bytes.js';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { routeUrl } from '../../sdk/protocol/route-url.js';
import type { Random } from '../simulation/random.js';
import { type Case, FAULTY } from './cases.js';

/** On a slow machine the rate gives way, before the replicas would refuse anyone's commands. */
const MAX_IN_FLIGHT = 400;
const TIMEOUT_MS = 120_000;

export interface Victim {
  request: Uint8Array;
  position: number;
  /** Of its command. */
  digest: Hex;
}

export interface Sender {
  send(request: Uint8Array): Promise<Omit<Victim, 'request'>>;
  close(): Promise<void>;
}

const answerSchema = z.object({ position: z.int(), digest: z.string() });

function postTo(api: string, sealed: boolean): Sender {
  const dispatcher = new Agent();
  const url = routeUrl(api, `/v1/requests?sealed=${sealed}`);
  return {
    async send(request) {
      const { statusCode, body } = await post(url, { method: 'POST', body: request, dispatcher });
      const text = await body.text();
      if (statusCode === 200) return answerSchema.parse(JSON.parse(text));
      throw new PhalanxError('race-failed', `a victim's request got status ${statusCode}: ${text}`, {
        remedy: 'If the machine is busy, try a lower --rate.',
      });
    },
    close: () => dispatcher.destroy(),
  };
}

/** `cluster` has the addresses at which this client reaches the replicas. */
export async function openSender(
  cluster: Cluster,
  client: number,
  { route, sealed }: Case,
  signal: AbortSignal,
): Promise<Sender> {
  if (route === 'sdk') {
    const sdk = await connect({ cluster, sealed, timeoutMs: TIMEOUT_MS, signal });
    return { send: (request) => sdk.submit(request), close: () => sdk.close() };
  }
  const gateways = cluster.replicas.filter(
    (_, replica) => (replica === FAULTY) === (route === 'faulty-gateway'),
  );
  return postTo(gateways[client % gateways.length]?.api ?? '', sealed);
}

async function sendOne(sender: Sender): Promise<Victim> {
  const request = utf8(`buy 10 ACME ${randomBytes(16).toString('hex')}`);
  const { position, digest } = await sender.send(request);
  return { request, position, digest };
}

/** The senders take turns, at random moments and without waiting for answers. */
export async function sendVictims(
  senders: readonly Sender[],
  { victims: count, rate }: { victims: number; rate: number },
  random: Random,
  answered: (count: number) => void,
): Promise<Victim[]> {
  // Not counted: by its answer, a client has all its links up.
  await Promise.all(senders.map(sendOne));
  const victims: Victim[] = [];
  const inFlight = new Set<Promise<unknown>>();
  const failures: unknown[] = [];
  let dueMs = performance.now();
  for (let i = 0; i < count && failures.length === 0; i++) {
    dueMs += random.exponential(1000 / rate);
    if (dueMs > performance.now()) await sleep(dueMs - performance.now());
    if (inFlight.size === MAX_IN_FLIGHT) await Promise.race(inFlight);
    const sending: Promise<unknown> = sendOne(senders[i % senders.length] as Sender)
      .then(
        (victim) => answered(victims.push(victim)),
        (error: unknown) => failures.push(error),
      )
      .finally(() => inFlight.delete(sending));
    inFlight.add(sending);
  }
  await Promise.all(inFlight);
  if (failures.length > 0) throw failures[0];
  return victims;
}
