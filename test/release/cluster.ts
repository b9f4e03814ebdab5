// A cluster that a release has made, in which each replica may run any version. It lasts as long as the test.
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished } from 'vitest';
import { freePort, makeFolder, until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { clusterAt, withProcesses } from '../support/cluster.js';
import { readHistory } from '../support/pages.js';

const PATIENCE_MS = 120_000;

async function succeed(ended) {
  const { status, stdout, stderr } = await ended;
  expect(status, stderr + stdout).toBe(0);
  return stdout;
}

/** `release` writes the files with its own `init` and these flags. Replica i then starts as `versions[i]`. */
export async function spawnMixedCluster(release, versions, flags = ['--app', 'kv']) {
  const [directory, port] = [makeFolder(), await freePort(versions.length)];
  const init = ['init', '--dir', directory, '--port', port, '--replicas', versions.length, ...flags];
  await succeed(runCli(init, { main: release.main }));
  const clusterText = readFileSync(join(directory, 'cluster.json'), 'utf8');
  const base = withProcesses(clusterAt(directory, port, JSON.parse(clusterText)));
  const clients = [];
  onTestFinished(async () => {
    await Promise.all(clients.map((client) => client.close()));
    await base.close();
  });

  const net = {
    ...base,
    clusterText,
    start: (replica, version, more = []) =>
      base.start(replica, ['--set', `api.waitMs=${PATIENCE_MS / 2}`, ...more], { main: version.main }),
    /** Stops a replica as an operator does. */
    stop: (replica) => succeed(base.kill(replica, 'SIGTERM')),
    /** Runs a version's command with this cluster's --cluster. It must succeed, and its output is returned. */
    cli: (version, args, options = {}) => succeed(base.cli(args, { ...options, main: version.main })),
    async connect(version, options = {}) {
      const client = await version.sdk.connect({ cluster: clusterText, timeoutMs: PATIENCE_MS, ...options });
      clients.push(client);
      return client;
    },
    /** Posts a request with curl, and returns the answer. */
    async curl(replica, request) {
      const args = ['-sS', '--fail', '--noproxy', '*', '-d', request, `${base.urls[replica]}/v1/requests`];
      return JSON.parse((await promisify(execFile)('curl', args)).stdout);
    },
    caughtUp: (replica, position) =>
      until(async () => (await base.status(replica)).receiptPosition >= position, PATIENCE_MS),
    /** The history, which every replica must hold alike up to `last`. Later versions may show more fields. */
    async agreedHistory(last) {
      const histories = [];
      for (const [replica, url] of base.urls.entries()) {
        await net.caughtUp(replica, last);
        histories.push(
          (await readHistory(url)).slice(0, last).map((commitment) => {
            const { position, digest, proposer, sequence, requests, results, path, timestamp, chain } =
              commitment;
            return { position, digest, proposer, sequence, requests, results, path, timestamp, chain };
          }),
        );
      }
      expect(histories[0]).toHaveLength(last);
      for (const history of histories.slice(1)) expect(history).toEqual(histories[0]);
      return histories[0];
    },
  };
  await Promise.all(versions.map((version, replica) => net.start(replica, version)));
  await net.linked();
  return net;
}
