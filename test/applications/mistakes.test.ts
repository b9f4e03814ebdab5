// What an application may do wrong without ending or holding its replica.
import { spawnSync } from 'node:child_process';
import { closeSync, existsSync, openSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { scratchFolder, until } from '../support/basics.js';
import { spawnCluster } from '../support/cluster.js';

const SOURCE = `
import { exit } from 'node:process';
const fail = (text) => { throw new Error(text); };
const revoked = () => { const { proxy, revoke } = Proxy.revocable({}, {}); revoke(); return proxy; };
setTimeout(() => process.argv.includes('start') && fail('stray at load'));
const mistakes = {
  promise() { (async () => fail('stray promise'))(); },
  timer() { setTimeout(() => fail('stray timer')); },
  tick() { process.nextTick(() => fail('stray tick')); },
  microtask() { queueMicrotask(() => fail('stray microtask')); },
  lateExit() { setImmediate(() => process.exit(3)); },
  lateProxy() { setImmediate(() => { throw revoked(); }); },
  exit() { exit(3); },
  thenable: () => ({ then() { fail('then'); } }),
  proxy() { throw revoked(); },
  getter() { throw Object.defineProperty(new Error(), 'message', { get: () => fail('getter') }); },
  nothing() { throw null; },
  print() { for (let i = 0; i < 3000; i++) { console.log('o'.repeat(999)); console.error('e'.repeat(999)); } },
};
export default { name: 'careless', execute: (request) => mistakes[Buffer.from(request)]?.() };`;

async function careless() {
  const application = join(scratchFolder(), 'app.mjs');
  writeFileSync(application, SOURCE);
  const net = await spawnCluster({ application, only: [1, 2] });
  onTestFinished(net.close);
  const run = await net.start(0);
  await net.linked([0, 1, 2]);
  const order = async (body) => (await fetch(`${net.urls[0]}/v1/requests`, { method: 'POST', body })).json();
  const dropped = async () =>
    Number(
      /^phalanx_log_lines_dropped_total (\d+)/m.exec(await (await fetch(`${net.urls[0]}/metrics`)).text())[1],
    );
  return { net, run, order, dropped };
}

test('stray exceptions, exits and odd thrown values are logged, and the replica goes on', async () => {
  const { net, run, order } = await careless();
  for (const name of ['promise', 'timer', 'tick', 'microtask', 'lateExit', 'lateProxy'])
    expect(await order(name), name).toMatchObject({ refused: false });
  for (const name of ['exit', 'thenable', 'proxy', 'getter', 'nothing'])
    expect(await order(name), name).toMatchObject({ refused: true });
  for (const text of ['at load', 'promise', 'timer', 'tick', 'microtask'])
    await until(() => run.stdout.includes(`stray ${text}`));
  expect(await net.kill(0, 'SIGTERM')).toMatchObject({ status: 0, stderr: '' });
});

test.each(["setTimeout(() => { throw new Error('own'); })", "Promise.reject(new Error('own'))"])(
  'an exception outside the application still ends the process: %s',
  (code) => {
    const loader = new URL('../../dist/server/execution/load-application.js', import.meta.url);
    const application = join(scratchFolder(), 'app.mjs');
    writeFileSync(application, SOURCE);
    const script = `const app = await (await import('${loader}')).loadApplication(${JSON.stringify(application)}, '.');
      app.execute(Buffer.from('fine')); ${code};`;
    const run = spawnSync(process.execPath, ['--input-type=module', '-e', script], { encoding: 'utf8' });
    expect(run).toMatchObject({ status: 1, stderr: expect.stringContaining('Error: own') });
  },
);

test('output that nobody reads is dropped and counted, and ordering goes on', async () => {
  const { run, order, dropped } = await careless();
  const streams = [run.child.stdout, run.child.stderr];
  for (const stream of streams) stream.pause();
  await order('print');
  expect(await order('fine')).toMatchObject({ position: 2 });
  for (const stream of streams) stream.resume();
  const told = async (name) => Number((await until(() => /dropped (\d+) lines/.exec(run[name])))[1]);
  const [out, err] = [await told('stdout'), await told('stderr')];
  expect([out + run.stdout.match(/^o{999}$/gm).length, err + run.stderr.match(/^e{999}$/gm).length]).toEqual([
    3000, 3000,
  ]);
  expect(await dropped()).toBe(out + err);
});

test('a closed pipe does not end a replica whose application prints', async () => {
  const { run, order, dropped } = await careless();
  run.child.stdout.destroy();
  run.child.stderr.destroy();
  await order('print');
  expect(await dropped()).toBe(6000);
});

test.runIf(existsSync('/dev/full'))('nor does a full disk under its log', async () => {
  const full = openSync('/dev/full', 'w');
  onTestFinished(() => closeSync(full));
  const script = `const { makeOutputLossy, droppedLines } = await import('${new URL('../../dist/server/local/lossy-output.js', import.meta.url)}');
    makeOutputLossy(String); console.log('a'); console.log('b'); console.error(droppedLines());`;
  const options = { encoding: 'utf8', stdio: ['ignore', full, 'pipe'] };
  expect(spawnSync(process.execPath, ['--input-type=module', '-e', script], options)).toMatchObject({
    status: 0,
    stderr: '2\n',
  });
});
