// Real clusters on free loopback ports, with SQLite files in a temporary folder. Always `close` them.
//
//   const net = await startCluster({ application: 'kv', settings: { api: { waitMs: 500 } } });
//   await fetch(`${net.urls[0]}/v1/requests`, { method: 'POST', body: 'hello' });
//
// Options: replicas, strategy, certificates, application, limits, proposers; settings (as in settings.json, or a
// function of the replica); only (the replicas to start; all unless given).
import { pino } from 'pino';
import { addressesAt, LOOPBACK } from '../../server/node/addresses.js';
import { clusterFileIn, replicaFolderIn } from '../../server/node/folder.js';
import { loadSettings } from '../../server/node/load-settings.js';
import { createCluster } from '../../server/operator/create-cluster.js';
import { freePort, makeFolder, removeFolder, until } from './basics.js';
import { runCli, spawnCli } from './cli.js';

/** Writes a cluster's files, and starts nothing. */
export async function writeCluster({ replicas = 4, settings = {}, ...plan } = {}) {
  const directory = makeFolder();
  const port = await freePort(replicas);
  const cluster = await createCluster(directory, {
    ...plan,
    addresses: Array.from({ length: replicas }, (_, replica) => addressesAt(LOOPBACK, port + replica)),
    settings: typeof settings === 'function' ? settings : () => settings,
  });
  return clusterAt(directory, port, cluster);
}

/** Ways to reach a cluster whose files are written. `close` removes the folder. */
export function clusterAt(directory, port, cluster) {
  const urls = cluster.replicas.map(({ api }) => api);
  const clusterFile = clusterFileIn(directory);
  const get = async (replica, path) => (await fetch(urls[replica] + path)).json();
  return {
    directory,
    port,
    cluster,
    clusterFile,
    urls,
    folder: (replica) => replicaFolderIn(directory, replica),
    /** The JSON that a replica serves at a path. */
    get,
    status: (replica) => get(replica, '/v1/status'),
    /** Runs a command with this cluster's --cluster. */
    cli: (args, options = {}) => runCli([...args, '--cluster', clusterFile], options),
    /** Waits until these replicas are all linked to each other. */
    linked: (among = [...urls.keys()]) =>
      until(async () => {
        const statuses = await Promise.all(among.map((replica) => get(replica, '/v1/status')));
        return statuses.every(({ peers }) =>
          peers.every((peer) => peer.connected || !among.includes(peer.replica)),
        );
      }),
    close: async () => removeFolder(directory),
  };
}

async function launch(net, only = [...net.urls.keys()]) {
  const outcomes = await Promise.allSettled(only.map((replica) => net.start(replica)));
  try {
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
    await net.linked(only);
    return net;
  } catch (error) {
    await net.close();
    throw error;
  }
}

/**
 * Replicas in this process, from source. `nodes[i]` has `service`, `mesh` and `api`. More options:
 * createCore(options, now), in which options.self is the replica; logger.
 */
export async function startCluster({
  only,
  createCore,
  logger = pino({ level: 'silent' }),
  ...options
} = {}) {
  const { startNode } = await import('../../server/node/node.js');
  const files = await writeCluster(options);
  const nodes = [];
  const failures = [];
  const stop = async (replica) => {
    const node = nodes[replica];
    nodes[replica] = undefined;
    await node?.close();
  };
  const net = {
    ...files,
    nodes,
    /** Why replicas stopped by themselves. `close` throws the first, so take out those that you expect. */
    failures,
    stop,
    async start(replica, { recover = false } = {}) {
      const { settings } = loadSettings(files.folder(replica), [], {});
      nodes[replica] = await startNode({ settings, logger, recover, createCore });
      void nodes[replica].failure.then((error) => failures.push(error));
      return nodes[replica];
    },
    async close() {
      await Promise.all([...nodes.keys()].map(stop));
      await files.close();
      if (failures.length > 0) throw failures[0];
    },
  };
  return launch(net, only);
}

/** Replicas as `phalanx start` processes, from dist/. `processes[i]` is what spawnCli returns. */
export async function spawnCluster({ only, ...options } = {}) {
  return launch(withProcesses(await writeCluster(options)), only);
}

/** Adds `start`, `kill` and `processes` to what clusterAt returns, and starts nothing. */
export function withProcesses(files) {
  const processes = [];
  /** Resolves with how it ended. */
  const kill = async (replica, signal = 'SIGKILL') => {
    processes[replica]?.child.kill(signal);
    return processes[replica]?.ended;
  };
  return {
    ...files,
    processes,
    kill,
    /** Resolves once it listens. `flags` are those of `phalanx start`. */
    async start(replica, flags = [], spawnOptions = {}) {
      if (processes[replica]?.running) throw new Error(`replica ${replica} is running`);
      const run = spawnCli(['start', files.folder(replica), ...flags], spawnOptions);
      processes[replica] = run;
      await new Promise((resolve, reject) => {
        run.child.once('message', resolve);
        run.ended.then(({ stderr }) => reject(new Error(`replica ${replica} did not start: ${stderr}`)));
      });
      return run;
    },
    async close() {
      await Promise.all([...processes.keys()].map((replica) => kill(replica)));
      await files.close();
    },
  };
}
