// `phalanx dev --faulty`: four real processes, judged by the certified logs that an honest one serves.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { utf8 } from '../../sdk/protocol/bytes.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { readClusterFile } from '../../server/node/files.js';
import { checkPromises } from '../../server/simulation/promises.js';
import { postCommand } from '../api/helpers.js';
import { freePort, scratchFolder, until } from '../support/basics.js';
import { spawnDev } from '../support/cli.js';
import { readAll } from '../support/pages.js';

const proposers = [1, 2, 3, 4].map((byte) => signingKey(new Uint8Array(32).fill(byte)));
const BURSTS = 8;
const BURST_COMMANDS = 5;
const COMMANDS = proposers.length * BURSTS * BURST_COMMANDS;

async function runAgainst(fault) {
  const directory = scratchFolder();
  const dev = await spawnDev(['--dir', directory, '--port', await freePort(), '--faulty', `0=${fault}`]);
  expect(dev.stderr).toContain(`replica 0: faulty on purpose: ${fault}`);
  const cluster = readClusterFile(join(directory, 'cluster.json'));
  const urls = cluster.replicas.map(({ api }) => api);
  const statuses = () => Promise.all(urls.map(async (url) => (await fetch(`${url}/v1/status`)).json()));
  await until(async () => (await statuses()).every(({ peers }) => peers.every(({ connected }) => connected)));

  const propose = async (key) => {
    for (let burst = 0; burst < BURSTS; burst++) {
      const commands = Array.from({ length: BURST_COMMANDS }, (_, i) =>
        signCommand(cluster.id, key, burst * BURST_COMMANDS + i + 1, [utf8('buy')]),
      );
      const answers = await Promise.all(
        urls.flatMap((url) => commands.map((command) => postCommand(url, command, '?wait=false'))),
      );
      for (const { status } of answers) expect([200, 202]).toContain(status);
    }
  };
  await Promise.all(proposers.map(propose));

  // Read after the order, the logs hold all that produced it. Settled means that they hold nothing more.
  const { order, logs } = await until(async () => {
    const order = await readAll(`${urls[1]}/v1/commitments`, 'commitments');
    const logs = await Promise.all(urls.map((_, author) => readAll(`${urls[1]}/v1/logs/${author}`, 'logs')));
    const ordered = new Set(order.map(({ digest }) => digest));
    const isSettled = logs.flat().every(({ entries }) => entries.every(({ digest }) => ordered.has(digest)));
    return order.filter(isHonest).length === COMMANDS && isSettled && { order, logs };
  });
  const honestLogs = logs.slice(1).map((chain) => chain.flatMap(({ entries }) => entries));
  expect(checkPromises(honestLogs, order)).toEqual([]);
  expect(checkPromises(honestLogs, order.toReversed()).map(({ promise }) => promise)).toContain('no-jumping');
  for (const url of urls.slice(2)) {
    const theirs = await until(async () => {
      const commitments = await readAll(`${url}/v1/commitments`, 'commitments');
      return commitments.length >= order.length && commitments;
    });
    expect(theirs[order.length - 1].chain).toBe(order.at(-1).chain);
  }
  return { order, honestLogs, faultyLogs: logs[0].map(({ entries }) => entries) };
}

const isHonest = ({ proposer }) => proposers.some(({ publicKey }) => publicKey === proposer);

test('the promises hold while a replica reverses its logs', async () => {
  const { faultyLogs } = await runAgainst('reverse');
  const runsBackwards = (log) =>
    log.some((a, i) => log.slice(i).some((b) => b.proposer === a.proposer && b.sequence < a.sequence));
  expect(faultyLogs.some(runsBackwards)).toBe(true);
});

test('the promises hold while a replica front-runs', async () => {
  const { order, honestLogs, faultyLogs } = await runAgainst('front-run');
  const attacks = order.filter((commitment) => !isHonest(commitment));
  expect(attacks.length).toBeGreaterThan(0);
  for (const { requests } of attacks) expect(atob(requests[0])).toBe('front-run read buy');
  const sentAsClient = honestLogs.flat().filter((entry) => !isHonest(entry) && !entry.source);
  expect(sentAsClient.length).toBeGreaterThan(0);
  const own = faultyLogs.flat().filter((entry) => !isHonest(entry));
  expect(own.length).toBeGreaterThan(0);
  for (const { timestamp } of own) expect(timestamp).toBeLessThan(order[0].timestamp - 3e9);
});
