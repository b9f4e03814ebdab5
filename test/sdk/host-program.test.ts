// What the SDK takes from the program around it, and what it leaves alone.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { connect, verifyReceipt } from '../../sdk/index.js';
import { clientOf, failureOf } from './fronts.js';
import { net } from './submitting.js';

const nearMiss = (meant) => ({
  code: 'malformed',
  message: expect.stringContaining(`did you mean "${meant}"`),
});

test.each([
  ['clusterID', 'clusterId'],
  ['cluster_id', 'clusterId'],
  ['clutserId', 'clusterId'],
  ['Cluster', 'cluster'],
  ['keys', 'key'],
  ['timeout', 'timeoutMs'],
  ['timeoutSeconds', 'timeoutMs'],
  ['linger', 'lingerMs'],
  ['maxQueueByte', 'maxQueuedBytes'],
  ['singal', 'signal'],
])('connect refuses %s, which is meant to be %s', async (given, meant) => {
  expect(await failureOf(connect({ cluster: net.cluster, [given]: 1 }))).toMatchObject(nearMiss(meant));
});

test('a wish for sealing that would not be met is refused, so that nothing goes out in the open', async () => {
  const refusal = { code: 'malformed', remedy: expect.stringContaining('sealed: true') };
  for (const wish of [{ seal: true }, { sealing: 'required' }, { isSealed: true }, { encrypted: true }])
    expect(await failureOf(connect({ cluster: net.cluster, ...wish }))).toMatchObject(refusal);
  const [plain, sealing] = [await clientOf(net, { sealing: 'off' }), await clientOf(net, { sealed: true })];
  expect(await failureOf(plain.submit('x', { sealed: true }))).toMatchObject(refusal);
  expect(await failureOf(sealing.query('x', { sealed: true }))).toMatchObject({ code: 'malformed' });
  await plain.submit('x', { databaseAlias: 1, closeAll: true, encryptionKey: 'k', singal: undefined });
  await Promise.all([plain.submit('x', { sealed: false }), sealing.submit('x', { sealed: true })]);
});

test('the other calls refuse near misses too, and all pass names that are far from any option', async () => {
  const own = { name: 'x', id: 1, url: 'y', signer: 2, retries: 3, clusterName: 'z', time: 4, to: 5, '': 6 };
  const client = await clientOf(net, own);
  const { receipt, position } = await client.submit('x', own);
  await Promise.all([client.ready(own), client.query('x', own)]);
  await client.subscribe({ ...own, from: position }).next();
  verifyReceipt(receipt, net.cluster, undefined, own);

  const signals = { Signal: AbortSignal.abort() };
  for (const call of [client.submit('x', signals), client.query('x', signals), client.ready(signals)].map(
    failureOf,
  ))
    expect(await call).toMatchObject(nearMiss('signal'));
  expect(() => client.subscribe({ form: 1 })).toThrow('did you mean "from"');
  expect(() => verifyReceipt(receipt, net.cluster, undefined, { encodng: 'utf8' })).toThrow('"encoding"');
});

test("connecting by URL leaves the program's globals as they were", async () => {
  const program = `
    const describe = () => new Map(Reflect.ownKeys(globalThis).map((key) =>
      [String(key), Object.getOwnPropertyDescriptor(globalThis, key).value]));
    // Newer Nodes define further globals when their lazy ones are first looked at.
    describe();
    const before = describe();
    const { connect } = await import(${JSON.stringify(new URL('../../dist/sdk/index.js', import.meta.url))});
    const client = await connect({ cluster: process.argv[1] });
    await client.submit('x');
    await client.close();
    const changed = [...describe()].filter(([key, value]) =>
      !before.has(key) || (before.get(key) !== undefined && !Object.is(before.get(key), value)));
    console.log(JSON.stringify(changed.map(([key]) => key)));`;
  const run = promisify(execFile)(process.execPath, ['--input-type=module', '-e', program, net.urls[0]]);
  // Every copy of zod makes these two if they are missing, and leaves them as they are otherwise.
  expect(JSON.parse((await run).stdout).filter((key) => !key.startsWith('__zod_global'))).toEqual([]);
});
