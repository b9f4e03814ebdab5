// Measures pruning, snapshots and joins with real processes. Run it after a build, on a quiet machine:
//   node scripts/measure-retention.js disk [MILLIONS] | throughput | state | lone | migrate RELEASED_MAIN_JS
import { spawn } from 'node:child_process';
import { randomBytes, randomInt } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import Sqlite from 'better-sqlite3';
import { connect } from '../dist/sdk/index.js';
import { Load } from '../dist/server/bench/load.js';
import { DATABASE_FILE, replicaFolderIn } from '../dist/server/node/folder.js';
import { withLocalCluster } from './local-cluster.js';

const RETENTION_BYTES = 256 * 2 ** 20;
const PRUNING = ['--set', `retention.bytes=${RETENTION_BYTES}`];
const NO_SNAPSHOTS = ['--set', `tuning.snapshotStepBytes=${2 ** 40}`];
const [BATCH, REQUEST_BYTES, IN_FLIGHT] = [200, 128, 32];
const ALL = [0, 1, 2, 3];

const megabytes = (bytes) => Math.round(bytes / 1e6);
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
const databaseOf = (folder, replica) => join(replicaFolderIn(folder, replica), DATABASE_FILE);
const statusOf = async ({ cluster }, replica) =>
  (await fetch(`${cluster.replicas[replica].api}/v1/status`)).json();

async function waitFor(what, holds) {
  for (const endMs = performance.now() + 600_000; !(await holds()); await sleep(50))
    if (performance.now() > endMs) throw new Error(`gave up waiting for ${what}`);
}

async function withClients({ cluster }, use) {
  const clients = await Promise.all(ALL.map(() => connect({ cluster, requestsPerCommand: BATCH })));
  try {
    return await use(clients);
  } finally {
    await Promise.all(clients.map((client) => client.close()));
  }
}

/** Sends at full speed until `done`, while `watch` looks on. */
const saturate = (local, done, watch = () => {}) =>
  withClients(local, async (clients) => {
    const load = new Load(clients, BATCH, REQUEST_BYTES, new AbortController().signal);
    const [, seen] = await Promise.all([load.saturate(IN_FLIGHT, () => done(load)), watch(load)]);
    if (load.failed.size > 0) throw load.firstError;
    return { requests: load.answered, seen };
  });

/** Makes the replicas that start from now on note their turns. Returns a function that sums up a stretch of time. */
function timeTurns(folder) {
  process.env.TURNS_FILE = join(folder, 'turns.jsonl');
  process.env.NODE_OPTIONS = `--import ${new URL('time-turns.js', import.meta.url)}`;
  return (fromMs, toMs) => {
    const lines = readFileSync(process.env.TURNS_FILE, 'utf8').trim().split('\n').map(JSON.parse);
    const seconds = lines.filter(({ atMs }) => atMs > fromMs && atMs <= toMs);
    const most = (field) => Math.round(Math.max(...seconds.map((second) => second[field])));
    const usual = Math.round(median(seconds.map(({ wallMs }) => wallMs)));
    return `longest turn ${most('wallMs')} ms, most CPU in a turn ${most('cpuMs')} ms, a second's longest turn ${usual} ms at the median, memory ${megabytes(most('memory'))} MB`;
  };
}

async function wipeAndJoin(local, folder) {
  await local.stop([3]);
  for (const suffix of ['', '-wal', '-shm']) rmSync(databaseOf(folder, 3) + suffix, { force: true });
  const startMs = performance.now();
  await local.start([3], [...PRUNING, '--recover']);
  await waitFor('the replica to vote', async () => !(await statusOf(local, 3)).abstaining);
  return ((performance.now() - startMs) / 1000).toFixed(1);
}

const cases = {
  /** The folder through each retention's worth of requests, and a wiped replica after 1, 10 and so many million. */
  disk: (millions = 21) =>
    withLocalCluster({ flags: PRUNING }, async (local, folder) => {
      const largest = [];
      let sent = 0;
      for (const goal of [1e6, 10e6, millions * 1e6]) {
        const done = ({ answered }) => {
          const at = Math.floor(((sent + answered) * REQUEST_BYTES) / RETENTION_BYTES);
          if (answered % 20_000 === 0)
            largest[at] = Math.max(largest[at] ?? 0, ...ALL.map((replica) => local.diskBytes(replica)));
          return sent + answered >= goal;
        };
        sent += (await saturate(local, done)).requests;
        console.log(
          `After ${sent} requests, a wiped replica votes again in ${await wipeAndJoin(local, folder)} s`,
        );
      }
      console.log(
        `The largest database with its WAL in each retention, in MB: ${largest.map(megabytes).join(' ')}`,
      );
    }),

  /** The two kinds take turns, since the machine's speed drifts. Each run has a new cluster, which first fills a retention. */
  async throughput() {
    const ratios = [];
    for (let round = 0; round < 4; round++) {
      const rates = new Map();
      for (const flags of round % 2 ? [PRUNING, NO_SNAPSHOTS] : [NO_SNAPSHOTS, PRUNING]) {
        const watch = async (load) => {
          await waitFor('a full retention', () => load.answered > 2.1e6);
          rates.set(flags, (await load.observe(8)).requestsPerSecond);
        };
        await withLocalCluster({ flags }, (local) => saturate(local, () => rates.has(flags), watch));
      }
      ratios.push(rates.get(PRUNING) / rates.get(NO_SNAPSHOTS));
      console.log(
        `${rates.get(PRUNING)} requests/s with pruning and snapshots, ${rates.get(NO_SNAPSHOTS)} without`,
      );
    }
    console.log(`The ratios are ${ratios.map((ratio) => ratio.toFixed(2)).join(', ')}`);
  },

  /** A million keys of 1 kB are written straight into each database. The load overwrites 200 a second, at random. */
  state: () =>
    withLocalCluster({ application: 'kv' }, async (local, folder) => {
      const keyOf = (number) => `key ${String(number).padStart(7, '0')}`;
      await local.stop();
      for (const replica of ALL) {
        const database = new Sqlite(databaseOf(folder, replica));
        const insert = database.prepare('INSERT INTO application_state VALUES (?, ?)');
        const value = Buffer.alloc(1000, 'x');
        for (let first = 0; first < 1e6; first += 1e4)
          database.transaction(() => {
            for (let number = first; number < first + 1e4; number++)
              insert.run(Buffer.from(keyOf(number)), value);
          })();
        database.close();
      }
      // One replica takes the snapshot, as it would on a disk of its own.
      await local.start([1, 2, 3], NO_SNAPSHOTS);
      const turnsBetween = timeTurns(folder);
      await local.start([0], ['--set', `tuning.snapshotStepBytes=${2 ** 23}`]);
      await withClients(local, async (clients) => {
        const put = () =>
          JSON.stringify({ op: 'put', key: keyOf(randomInt(1e6)), value: randomBytes(500).toString('hex') });
        const pending = new Set();
        const timer = setInterval(() => {
          const sent = Promise.all(Array.from({ length: 10 }, () => clients[0].submit(put())));
          pending.add(sent);
          void sent.then(() => pending.delete(sent));
        }, 50);
        const status = () => sleep(500).then(() => statusOf(local, 0));
        const startMs = Date.now();
        await waitFor('a snapshot to begin', async () => (await status()).takingSnapshot);
        const beganMs = Date.now() - 600;
        await waitFor('it to end', async () => (await status()).snapshots.length > 0);
        const endedMs = Date.now();
        clearInterval(timer);
        await Promise.all([...pending, sleep(1100)]);
        console.log(`Before the snapshot: ${turnsBetween(startMs + 3000, beganMs)}`);
        console.log(
          `During it, for ${Math.round((endedMs - beganMs) / 1000)} s: ${turnsBetween(beganMs, endedMs + 1000)}`,
        );
      });
    }),

  lone: () =>
    withLocalCluster({}, async (local, folder) => {
      const count = 1000;
      await withClients(local, async ([client]) => {
        for (let i = 0; i < count; i++) await client.submit(randomBytes(REQUEST_BYTES));
      });
      await local.stop();
      const database = new Sqlite(databaseOf(folder, 0));
      const tables = database
        .prepare(
          `SELECT tbl_name AS name, sum(pgsize) AS bytes FROM dbstat JOIN sqlite_schema USING (name)
           GROUP BY tbl_name HAVING count(*) > 3 ORDER BY bytes DESC`,
        )
        .all();
      database.close();
      for (const { name, bytes } of tables)
        console.log(`${name}: ${Math.round(bytes / count)} bytes a request`);
      console.log(`In all: ${Math.round(tables.reduce((sum, { bytes }) => sum + bytes, 0) / count)}`);
    }),

  /** Version 0.1.0 orders ten million requests, and today's code then starts on one of its databases. */
  migrate: (releasedMain) =>
    withLocalCluster({ format: 1 }, async (local, folder) => {
      await local.stop();
      const released = ALL.map((replica) => {
        rmSync(databaseOf(folder, replica));
        const args = [releasedMain, 'start', replicaFolderIn(folder, replica)];
        return spawn(process.execPath, args, { stdio: ['ignore', 'ignore', 'inherit'] });
      });
      const stop = (child) => child.kill('SIGTERM') && once(child, 'exit');
      try {
        await local.ready();
        await saturate(local, ({ answered }) => answered >= 10e6);
        await stop(released.pop());
        const turnsBetween = timeTurns(folder);
        const startMs = Date.now();
        await local.start([3]);
        console.log(`It is ready after ${Date.now() - startMs} ms`);
        await sleep(5000);
        console.log(`In its first five seconds: ${turnsBetween(startMs, Date.now())}`);
      } finally {
        await Promise.all(released.map(stop));
      }
    }),
};

const [name, argument] = process.argv.slice(2);
if (Object.hasOwn(cases, name ?? '')) await cases[name](argument);
else {
  console.error(`Name a case: ${Object.keys(cases).join(', ')}.`);
  process.exitCode = 2;
}
