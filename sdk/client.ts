// Joins the links, the proposer, queries and subscriptions into a client.
import { concatBytes } from '@noble/hashes/utils.js';
import { connectAborted, findCluster } from './cluster-source.js';
import { ConnectError, SubmitError } from './errors.js';
import { HistoryWatch } from './history-watch.js';
import { refuseNearMisses, refuseWishToSeal } from './option-names.js';
import { MAX_DELAY_MS, readSettings, requestBytes, type Settings, wholeNumber } from './options.js';
import { type PollControl, runPoll } from './poll.js';
import { Proposer } from './proposer.js';
import { ORDERED_QUERY_PREFIX } from './protocol/results.js';
import { askReplicas } from './query.js';
import { GRACE_MS, Replicas } from './replicas.js';
import { proposerKey } from './signer.js';
import { subscribe } from './subscription.js';
import type { Client, ConnectOptions } from './types.js';

const CALL_OPTIONS = ['signal'];
const SUBSCRIBE_OPTIONS = ['from', 'signal'];

/** Waits for a quorum, or for a moment once f+1 are there: fewer can prove nothing, and more are not needed. */
async function openLinks(
  replicas: Replicas,
  timeoutMs: number,
  signal: AbortSignal | undefined,
): Promise<void> {
  const { links, faults, quorum } = replicas;
  const countUp = (): number => links.filter((link) => link.isUp).length;
  const weigh = (control: PollControl<never>): void => {
    const allTried = links.every((link) => link.isUp || link.problem !== undefined);
    if (allTried || countUp() >= quorum) control.finish(undefined);
    else if (countUp() > faults) control.giveUpIn(GRACE_MS);
  };
  await runPoll<never>(replicas, signal, {
    start(control) {
      control.giveUpIn(Math.min(timeoutMs, MAX_DELAY_MS));
      replicas.open();
    },
    received: (_link, _frame, control) => weigh(control),
    dropped: weigh,
  });
  const [up, problems] = [countUp(), replicas.problems().join('; ')];
  if (up > faults && !signal?.aborted) return;
  replicas.close();
  if (signal?.aborted) throw connectAborted(signal);
  throw new ConnectError(
    'unreachable',
    `${up} of ${links.length} replicas answer, and ${faults + 1} are needed (${problems})`,
    {
      remedy: 'Check that the cluster is running, and that the cluster file is its own.',
    },
  );
}

function assemble(replicas: Replicas, proposer: Proposer, settings: Settings): Client {
  return {
    cluster: structuredClone(replicas.cluster),
    proposer: replicas.proposer,
    // Not an async function, which would cost each request a second promise.
    submit(request, options) {
      try {
        refuseNearMisses(options, CALL_OPTIONS);
        if (options && !settings.sealed) refuseWishToSeal(options);
        return proposer.submit(requestBytes(request), options?.signal);
      } catch (error) {
        return Promise.reject(error);
      }
    },
    ready(options) {
      try {
        refuseNearMisses(options, CALL_OPTIONS);
        return proposer.ready(options?.signal);
      } catch (error) {
        return Promise.reject(error);
      }
    },
    async query(request, options = {}) {
      refuseNearMisses(options, CALL_OPTIONS);
      refuseWishToSeal(options, 'Replicas read a query to answer it. Submit it instead, or leave that out.');
      const { signal } = options;
      // A copy, because it is needed again after the wait.
      const bytes = Uint8Array.from(requestBytes(request));
      const limit = replicas.cluster.limits.requestBytes - ORDERED_QUERY_PREFIX.length;
      if (bytes.length > limit)
        throw new SubmitError('too-large', `the query has ${bytes.length} bytes, and the limit is ${limit}`);
      const answer = await askReplicas(replicas, bytes, settings.timeoutMs, signal);
      if (answer) return { result: answer.value, refused: answer.refused };
      const { result, refused } = await proposer.submit(concatBytes(ORDERED_QUERY_PREFIX, bytes), signal);
      return { result, refused };
    },
    subscribe(options = {}) {
      refuseNearMisses(options, SUBSCRIBE_OPTIONS);
      if (options.from !== undefined) wholeNumber('from', options.from, 1);
      return subscribe(replicas, options, settings);
    },
    close: async () => replicas.close(),
  };
}

/** Not public: the command line also looks at the links, and at where a request went. */
export async function openClient(
  options: ConnectOptions,
): Promise<{ client: Client; replicas: Replicas; proposer: Proposer }> {
  const settings = readSettings(options ?? {});
  const key = proposerKey(options?.key);
  if (options?.signal?.aborted) throw connectAborted(options.signal);
  const cluster = await findCluster(options ?? {}, settings.timeoutMs);
  const replicas = new Replicas(cluster, key.publicKey, options.key !== undefined);
  const proposer = new Proposer(replicas, key, settings);
  await openLinks(replicas, settings.timeoutMs, options.signal);
  replicas.listeners.add(new HistoryWatch(replicas, settings));
  return { client: assemble(replicas, proposer, settings), replicas, proposer };
}

/**
 * Opens a WebSocket to each replica. It resolves once enough of them answer, and keeps dialling the others.
 *
 * @example
 * const client = await connect({ cluster: await readFile('.phalanx/cluster.json') });
 */
export async function connect(options: ConnectOptions): Promise<Client> {
  return (await openClient(options)).client;
}
