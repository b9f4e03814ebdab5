// What happens on the four hosts. This process is their client.
import assert from 'node:assert/strict';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { readHistory } from '../support/pages.js';
import { addressOf, HOSTS, Network } from './network.js';
import { createOperators, untriedSteps } from './operators.js';

const CLIENTS_A_HOST = 4;
const MAX_REQUESTS = 200_000;
/** Long enough for links to be dropped, and for round timeouts and dialling to back off fully. */
const SPLIT_MS = 15_000;
const STATUS = 'phalanx status --cluster replica/cluster.json';

const network = new Network(process.argv[2]);
const operators = createOperators(network, process.argv[3]);
const [acme, globex, initech, umbrella] = operators;
const everyone = (act) => Promise.all(operators.map(act));
const url = (host, path) => `http://${addressOf(host)}:7400${path}`;
const get = async (host, path) =>
  (await fetch(url(host, path), { signal: AbortSignal.timeout(10_000) })).json();
const statuses = () => Promise.all(HOSTS.map((host) => get(host, '/v1/status')));

/** Resolves with the seconds that it took. */
async function until(what, check) {
  const startMs = performance.now();
  while (
    !(await Promise.resolve()
      .then(check)
      .catch(() => false))
  ) {
    assert(performance.now() - startMs < 120_000, `gave up waiting until ${what}`);
    await sleep(50);
  }
  return ((performance.now() - startMs) / 1000).toFixed(1);
}

const allLinked = () =>
  until('all are linked', async () =>
    (await statuses()).every(({ peers }) => peers.every((peer) => peer.connected)),
  );

const answered = [];
const answersBy = HOSTS.map(() => 0);
let sent = 0;
let loading = true;

async function client(host) {
  while (loading && sent < MAX_REQUESTS) {
    const body = `request ${sent++}`;
    try {
      const response = await fetch(url(host, '/v1/requests'), { method: 'POST', body });
      const { position, index } = await response.json();
      if (response.status === 200) {
        answered.push({ body, position, index });
        answersBy[host]++;
      } else await sleep(200);
    } catch {
      await sleep(200);
    }
  }
}

function answersFrom(hosts, count = 100) {
  const before = [...answersBy];
  return until(`hosts ${hosts} answer`, () => hosts.every((host) => answersBy[host] >= before[host] + count));
}

async function form() {
  await everyone((operator) => operator.follow('keygen'));
  const hand = (file, from, to) => from === to || copyFileSync(join(from.home, file), join(to.home, file));
  for (const operator of operators) hand(`${operator.name}.json`, operator, acme);
  await acme.follow('assemble');
  for (const operator of operators) hand('cluster.json', acme, operator);
  const ids = await everyone(async (operator) => /^id +(\w{64})$/m.exec(await operator.follow('inspect'))[1]);
  assert.equal(new Set(ids).size, 1);
  for (const operator of operators) operator.start();
  await allLinked();
  console.log(await globex.follow('try').then((output) => output.slice(0, output.indexOf('{'))));
}

async function cutOneOff() {
  const { leader } = await get(0, '/v1/status');
  const rest = HOSTS.filter((host) => host !== leader);
  network.split([leader], rest);
  const [position, cutAtMs] = [(await get(leader, '/v1/status')).position, performance.now()];
  await until('the cut host knows', async () => !(await get(leader, '/v1/status')).ready);
  await answersFrom(rest);
  await sleep(Math.max(0, SPLIT_MS - (performance.now() - cutAtMs)));
  assert.match(await operators[rest[0]].sh(STATUS), /ordering with 3 of 4/);
  assert((await get(rest[0], '/v1/status')).position > position);
  network.heal();
  console.log(
    `Host ${leader} was cut off, and the rest went on. It answered ${await answersFrom([leader], 1)} s after the heal.`,
  );
  await answersFrom(HOSTS);
}

async function splitInTwo() {
  network.split([0, 1], [2, 3]);
  await until('all know of the split', async () => (await statuses()).every(({ ready }) => !ready));
  const highest = async () => Math.max(...(await statuses()).map(({ position }) => position));
  const position = await highest();
  assert.match(await acme.sh(STATUS, 1), /there is no quorum/);
  await sleep(SPLIT_MS);
  assert.equal(await highest(), position, 'half a cluster ordered');
  network.heal();
  const seconds = await until('ordering resumes', async () => (await highest()) > position);
  console.log(`Split two and two, nothing was ordered. Ordering resumed ${seconds} s after the heal.`);
  await answersFrom(HOSTS);
}

async function loseDisks() {
  const isBack = async (host) => {
    await answersFrom(HOSTS);
    await until(`host ${host} votes`, async () => !(await get(host, '/v1/status')).abstaining);
    assert.match(operators[host].replica.output, /"recovering":true/);
  };
  await globex.follow('backup');
  await answersFrom(HOSTS);
  await globex.stop();
  await globex.follow('restore');
  globex.start();
  await isBack(1);
  await initech.stop();
  await initech.sh('rm replica/replica.db*');
  initech.start('recover');
  await isBack(2);
  console.log('One replica came back from a backup, and one from an empty disk.');
}

async function checkHistory() {
  await until('all is executed', async () => {
    const all = await statuses();
    return all.every(({ position, pending }) => pending === 0 && position === all[0].position);
  });
  const [history, ...others] = await Promise.all(HOSTS.map((host) => readHistory(url(host, ''))));
  for (const other of others) assert.deepEqual(other, history, 'the replicas forked');
  for (const { body, position, index } of answered)
    assert.equal(history[position - 1]?.requests[index], body);
  const requests = history.flatMap((commitment) => commitment.requests);
  assert.equal(new Set(requests).size, requests.length, 'a request committed twice');
  await acme.sh('phalanx audit --cluster replica/cluster.json');
  console.log(
    `All four hold the same ${history.length} commitments, with all ${answered.length} answered requests in place.`,
  );
}

async function moveToTls() {
  await umbrella.stop();
  network.move(3, '10.0.0.14');
  await umbrella.sh(
    'openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=umbrella -addext subjectAltName=IP:10.0.0.14 -keyout privkey.pem -out fullchain.pem',
  );
  for (const operator of operators) operator.env.NODE_EXTRA_CA_CERTS = join(umbrella.home, 'fullchain.pem');
  await everyone((operator) => operator.follow('address'));
  umbrella.start('start-tls');
  await until('the moved replica is linked', async () =>
    /^3 umbrella +https:\S+ +ready .* 0 1 2$/m.test(await acme.sh(STATUS)),
  );
  // The rest are a quorum only with the moved replica.
  await initech.stop();
  await acme.sh("phalanx submit 'moved' --cluster replica/cluster.json");
  await acme.sh('curl --fail --cacert "$NODE_EXTRA_CA_CERTS" -d tls https://10.0.0.14:7443/v1/requests');
  console.log('A replica moved to a new address and to TLS, and no other restarted.');
}

await form();
const clients = HOSTS.flatMap((host) => Array.from({ length: CLIENTS_A_HOST }, () => client(host)));
await answersFrom(HOSTS);
await cutOneOff();
await splitInTwo();
await loseDisks();
loading = false;
await Promise.all(clients);
await checkHistory();
await moveToTls();
await Promise.all([acme, globex, umbrella].map((operator) => operator.stop()));
assert.deepEqual([...untriedSteps], [], 'the guide has steps that were not run');
console.log('The guide works as written.');
