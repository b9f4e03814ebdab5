import { beforeAll, expect, test } from 'vitest';
import { connect, PhalanxError, VerificationError, verifyReceipt } from '../../sdk/index.js';
import { startCluster, writeCluster } from '../support/cluster.js';

let cluster;
let receipt;
let yielded;
const shown = {};
beforeAll(async () => {
  const net = await startCluster({ application: 'kv' });
  const client = await connect({ cluster: net.cluster, requestsPerCommand: 3 });
  const requests = ['{"op":"put","key":"é","value":"1"}', 'aGk=', Uint8Array.of(255, 0)];
  const answers = await Promise.all(
    Array(8)
      .fill(requests)
      .flat()
      .map((request) => client.submit(request)),
  );
  ({ receipt } = answers.find((answer) => answer.receipt.proof.length > 0));
  for await (yielded of client.subscribe({ from: receipt.position })) break;
  const source = receipt.signatures[0].replica;
  for (const encoding of ['base64', 'utf8'])
    shown[encoding] = await net.get(source, `/v1/commitments/${receipt.position}?encoding=${encoding}`);
  ({ cluster } = net);
  await client.close();
  await net.close();
});

/** Every value that differs from this one in a single place. */
function changesOf(value) {
  if (typeof value === 'number') return [value + 1, value - 1];
  if (value instanceof Uint8Array)
    return [Buffer.concat([value, Buffer.of(0)]), value.map((byte) => byte ^ 1)];
  if (['normal', 'safe', 'forced'].includes(value))
    return ['normal', 'safe', 'forced'].filter((path) => path !== value);
  if (typeof value === 'string')
    return [0, value.length - 1].map((at) => [...value].with(at, value[at] === '0' ? '1' : '0').join(''));
  if (Array.isArray(value)) {
    const inPlace = value.flatMap((item, i) => changesOf(item).map((changed) => value.with(i, changed)));
    return [...inPlace, value.slice(1), [...value, value[0]]];
  }
  return Object.keys(value).flatMap((name) =>
    [...changesOf(value[name]), undefined].map((changed) => ({ ...value, [name]: changed })),
  );
}

test('a receipt holds with the cluster gone, as a value, as text or as bytes', () => {
  const json = JSON.stringify(receipt);
  for (const form of [receipt, json, Buffer.from(`\uFEFF${json}`, 'utf16le')])
    expect(verifyReceipt(form, JSON.stringify(cluster))).toEqual(receipt);
});

test('any change to a receipt fails', () => {
  const changes = [
    ...changesOf(receipt),
    { ...receipt, signatures: receipt.signatures.toReversed() },
    { ...receipt, note: 'added' },
  ];
  expect(changes.length).toBeGreaterThan(50);
  for (const changed of changes)
    expect(() => verifyReceipt(changed, cluster), JSON.stringify(changed)).toThrow(PhalanxError);
});

test("a receipt does not hold for another cluster, nor for a file with another's keys", async () => {
  const other = await writeCluster();
  await other.close();
  expect(() => verifyReceipt(receipt, other.cluster)).toThrow('the receipt is of cluster');
  expect(() => verifyReceipt({ ...receipt, cluster: other.cluster.id }, other.cluster)).toThrow(
    VerificationError,
  );
  expect(() => verifyReceipt(receipt, { ...cluster, replicas: other.cluster.replicas })).toThrow(
    'the contents hash to',
  );
});

test('a commitment is bound in each of its forms, and any change to it fails', () => {
  expect(yielded.refused).toEqual([1, 2]);
  for (const [commitment, encoding] of [[yielded], [shown.base64], [shown.utf8, 'utf8']]) {
    verifyReceipt(receipt, cluster, commitment, { encoding });
    for (const changed of changesOf(commitment)) {
      expect(() => verifyReceipt(receipt, cluster, changed, { encoding }), JSON.stringify(changed)).toThrow(
        PhalanxError,
      );
    }
  }
});

test('the encoding is never guessed', () => {
  expect(() => verifyReceipt(receipt, cluster, shown.utf8)).toThrow(VerificationError);
  expect(() => verifyReceipt(receipt, cluster, shown.base64, { encoding: 'utf8' })).toThrow(
    VerificationError,
  );
});
