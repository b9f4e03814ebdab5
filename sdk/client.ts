// Joins the links, the proposer, queries and subscriptions into a client.
import { concatBytes } from '@noble/hashes/utils.js';
import { connectAborted, findCluster } from './cluster-source.js';
import { ConnectError, SubmitError } from './errors.js';
import { HistoryWatch } from './history-watch.js';
import { refuseNearMisses, refuseWishToSeal } from './option-names.js';
import { MAX_DELAY_MS, readSettings, requestBytes, type Settings, wholeNumber } from './options.js';
import { type PollControl, runPoll } from './poll.js';
import { Proposer } from './proposer.js';
import type { Epoch } from './protocol/epochs/epoch.js';
import type { ClusterFile } from './protocol/epochs/epochs.js';
import { ORDERED_QUERY_PREFIX } from './protocol/results.js';
import { askReplicas } from './query.js';
import { GRACE_MS, Replicas } from './replicas.js';
import { Sealer } from './sealer.js';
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
): Promise<ConnectError | undefined> {
  const countUp = (): number => replicas.links.filter((link) => link.isUp).length;
  const endMs = performance.now() + timeoutMs;
  replicas.open();
  // Each new epoch starts the wait afresh, since it has other members.
  for (let epoch: Epoch | undefined; epoch !== replicas.cluster; ) {
    epoch = replicas.cluster;
    const weigh = (control: PollControl<never>): void => {
      const { links, faults, quorum } = replicas;
      const allTried = links.every((link) => link.isUp || link.problem !== undefined);
      if (countUp() >= quorum || (allTried && countUp() > faults)) control.finish(undefined);
      else if (countUp() > faults) control.giveUpIn(GRACE_MS);
      else if (allTried) void replicas.scout.search().then(() => control.finish(undefined));
    };
    await runPoll<never>(replicas, signal, {
      start(control) {
        control.giveUpIn(Math.min(Math.max(0, endMs - performance.now()), MAX_DELAY_MS));
        weigh(control);
      },
      received: (_link, _frame, control) => weigh(control),
      dropped: weigh,
      changed: (control) => control.finish(undefined),
    });
  }
  if (signal?.aborted) return connectAborted(signal);
  const { links, faults, cluster } = replicas;
  if (countUp() > faults) return undefined;
  const among = cluster.epoch > 0 ? ` of epoch ${cluster.epoch}` : '';
  return new ConnectError(
    'unreachable',
    `${countUp()} of ${links.length} replicas${among} answer, and ${faults + 1} are needed (${replicas.problems().join('; ')})`,
    {
      remedy:
        'Check that the cluster is running, and that the cluster file is its own. If all its members have been replaced, get a newer file.',
    },
  );
}

/** Several links that come together make one call. What the callback throws is the program's own to catch. */
function reportEpochs(replicas: Replicas, givenEpoch: number, onEpoch: (cluster: ClusterFile) => void): void {
  let reported = givenEpoch;
  const report = (): void => {
    if (replicas.cluster.epoch === reported) return;
    reported = replicas.cluster.epoch;
    onEpoch(structuredClone(replicas.epochs.toFile()));
  };
  const changed = (): void => queueMicrotask(report);
  replicas.listeners.add({ received: () => {}, changed });
  changed();
}

function assemble(replicas: Replicas, proposer: Proposer, settings: Settings): Client {
  let copy: { of: Epoch; file: ClusterFile } | undefined;
  return {
    get cluster() {
      if (copy?.of !== replicas.cluster)
        copy = { of: replicas.cluster, file: structuredClone(replicas.epochs.toFile()) };
      return copy.file;
    },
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
  const { epochs, origin, givenEpoch } = await findCluster(options ?? {}, settings.timeoutMs);
  const replicas = new Replicas(epochs, key.publicKey, options.key !== undefined, origin);
  const sealer = new Sealer(replicas.cluster, settings);
  const proposer = new Proposer(replicas, key, settings, sealer);
  const failure = await openLinks(replicas, settings.timeoutMs, options.signal);
  // Only now are the terms known, since the file may have been stale.
  const fault = failure?.code === 'aborted' ? failure : (sealer.fault ?? failure);
  if (fault) {
    replicas.close();
    throw fault;
  }
  if (options.onEpoch) reportEpochs(replicas, givenEpoch, options.onEpoch);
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
