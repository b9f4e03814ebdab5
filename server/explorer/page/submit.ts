// The box that submits a request, and the burst.
import { type Client, connect } from '../../../sdk/index.js';
import type { SEALING_MODES } from '../../../sdk/protocol/cluster.js';
import type { ClusterFile } from '../../../sdk/protocol/epochs/epochs.js';
import { byId, formatCount, setText } from './dom.js';
import { call, codeOf, messageOf } from './http.js';

const PROPOSERS = ['ann', 'bob', 'cai', 'dev'];
const BURST_ROUNDS = 6;
const TIMEOUT_MS = 15_000;

/** Each proposer has a fresh key, and sends to every replica. They stay connected for the next burst. */
const clients = new Map<string, Promise<Client>>();
let isBusy = false;
let offered: string | undefined;

export const isSending = (): boolean => isBusy;

async function connectAnew(sealed: boolean): Promise<Client> {
  const cluster = await call<ClusterFile>('explorer/cluster');
  // A file with a restart needs a pin. The page itself is this replica's word, so the pin can be too.
  const pin = { epochId: cluster.links?.at(-1)?.id };
  return connect({ cluster, ...pin, sealed, requestsPerCommand: 1, timeoutMs: TIMEOUT_MS });
}

function clientFor(name: string, sealed: boolean): Promise<Client> {
  const key = `${name}/${sealed}`;
  const client = clients.get(key) ?? connectAnew(sealed);
  clients.set(key, client);
  client.catch(() => clients.delete(key));
  return client;
}

async function submitOne(text: string, sealed: boolean): Promise<string> {
  type Answer = { position?: number; refused?: boolean; result?: unknown; sealed?: unknown };
  const path = `v1/requests?encoding=utf8&sealed=${sealed}`;
  const answer = await call<Answer>(path, text).catch(async (error) => {
    if (codeOf(error) !== 'gateway-off' && codeOf(error) !== 'unauthorized') throw error;
    const { result, ...rest } = await (await clientFor('you', sealed)).submit(text);
    return { ...rest, result: new TextDecoder().decode(result) };
  });
  const { position, refused, result } = answer;
  if (position === undefined) return 'Stored by this replica, and not committed yet.';
  const said = typeof result === 'string' && result ? ` Result: ${result.slice(0, 200)}` : '';
  return `Committed at position ${formatCount(position)}${answer.sealed ? ', then opened' : ''}${refused ? ', and refused by the application' : ''}.${said}`;
}

async function burst(sealed: boolean): Promise<string> {
  const proposers = await Promise.all(PROPOSERS.map((name) => clientFor(name, sealed)));
  const startMs = performance.now();
  const rounds = Array.from({ length: BURST_ROUNDS }, (_, round) =>
    proposers.map((client, i) => client.submit(`${PROPOSERS[i]} bids ${100 + round}`)),
  );
  const { length } = await Promise.all(rounds.flat());
  return `${length} ${sealed ? 'sealed ' : ''}commands from ${proposers.length} proposers committed in ${formatCount(performance.now() - startMs)} ms.`;
}

/** Leaves the user's choice alone until an epoch changes the term. */
export function offerSealing(sealing: (typeof SEALING_MODES)[number]): void {
  if (sealing === offered) return;
  offered = sealing;
  const box = byId('sealed') as HTMLInputElement;
  byId('sealing').hidden = sealing === 'off';
  box.checked = sealing !== 'off';
  box.disabled = sealing !== 'allowed';
}

/** `answered` is called when what was sent has its answer. */
export function handleSubmits(answered: () => void): void {
  const input = byId('request') as HTMLInputElement;
  const box = byId('sealed') as HTMLInputElement;
  async function run(send: () => Promise<string>): Promise<void> {
    if (isBusy) return;
    isBusy = true;
    setText('outcome', box.checked ? 'Sending sealed…' : 'Sending…', 'muted');
    try {
      setText('outcome', await send(), 'good');
    } catch (error) {
      setText('outcome', `Failed: ${messageOf(error)}.`, 'bad');
    }
    isBusy = false;
    answered();
  }
  byId('submit').addEventListener('submit', () => {
    void run(() => submitOne(input.value, box.checked));
  });
  byId('burst').addEventListener('click', () => void run(() => burst(box.checked)));
}
