import { randomBytes } from 'node:crypto';
import { brotliCompressSync, constants, deflateSync, gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { sha256, utf8 } from '../../sdk/protocol/bytes.js';
import { decodeBody, narrowWindow } from '../../server/api/http/content-coding.js';
import { IdempotencyKeyTable } from '../../server/storage/idempotency-keys.js';
import { until } from '../support/basics.js';
import { call, clusterWith, commandJson, expectProblem, newKey, postRequest, sign } from './helpers.js';

const br = (bytes) => brotliCompressSync(bytes, { params: { [constants.BROTLI_PARAM_QUALITY]: 2 } });
const ENCODERS = { gzip: gzipSync, 'X-Gzip': gzipSync, deflate: deflateSync, br, identity: Buffer.from };
const post = (url, coding, body) => call(url, { body, headers: { 'content-encoding': coding } });

test('every POST route takes the content of a compressed body', async () => {
  const net = await clusterWith({}, { application: 'kv' });
  const [url] = net.urls;
  const requestAt = async (position) =>
    (await call(`${url}/v1/commitments/${position}?encoding=utf8`)).json.requests[0];
  for (const [coding, encode] of Object.entries(ENCODERS)) {
    const put = JSON.stringify({ op: 'put', key: 'k', value: coding });
    const command = JSON.stringify(commandJson(sign(net, newKey(), 1, put)));
    for (const [route, body] of Object.entries({ requests: put, commands: command })) {
      const { json } = await post(`${url}/v1/${route}`, coding, encode(body));
      expect(await requestAt(json.position)).toBe(put);
    }
    const asked = await post(`${url}/v1/query?encoding=utf8`, coding, encode('{"op":"get","key":"k"}'));
    expect(asked.json.result).toContain(coding);
  }
  const chunked = { 'transfer-encoding': 'gzip, chunked' };
  const { json } = await postRequest(url, gzipSync('in transfer'), { headers: chunked });
  expect(await requestAt(json.position)).toBe('in transfer');
});

test('the limit is on the content, and a body that cannot be decoded orders nothing', async () => {
  const net = await clusterWith({}, { only: [0], limits: { requestBytes: 5000 } });
  const url = `${net.urls[0]}/v1/requests?wait=false`;
  for (const coding of ['gzip', 'deflate', 'br']) {
    const encode = ENCODERS[coding];
    const whole = encode('some content');
    for (const size of [5001, 2 ** 21])
      expectProblem(await post(url, coding, encode(Buffer.alloc(size))), 413, 'too-large', /decoded.* 5000/);
    for (const body of ['', 'plain', whole.subarray(0, -2), Buffer.concat([whole, Buffer.from('\0more')])])
      expectProblem(await post(url, coding, body), 400, 'malformed', new RegExp(coding));
  }
  for (const coding of ['zstd', 'gzip, gzip', 'constructor']) {
    const answer = await post(url, coding, gzipSync('x'));
    expectProblem(answer, 415, 'unsupported-encoding', new RegExp(coding));
    expect(answer.headers['accept-encoding']).toBe('gzip, deflate, br');
  }
  for (const size of [5001, 9000]) {
    const answer = await call(url, { body: Buffer.alloc(size), headers: { 'transfer-encoding': 'chunked' } });
    expectProblem(answer, 413, 'too-large', /limit of 5000/);
  }
  expect((await net.status(0)).pending).toBe(0);
  expect((await post(url, 'gzip', gzipSync(randomBytes(5000)))).status).toBe(202);
});

test('a compressed body holds as much of the buffer as its content, until it is answered', async () => {
  const net = await clusterWith(
    { maxBufferedBytes: 100_000, addressShare: 1, waitMs: 100_000 },
    { only: [0, 1] },
  );
  const send = () => post(`${net.urls[0]}/v1/requests`, 'gzip', gzipSync(Buffer.alloc(60_000)));
  const waiting = send();
  await until(async () => (await net.status(0)).pending === 1);
  expectProblem(await send(), 429, 'too-many-requests', /buffered bytes/);
  await net.start(2);
  expect((await waiting).status).toBe(200);
  expect((await send()).status).toBe(200);
});

test('a quoted Idempotency-Key is the bare one, and keys stored under both spellings are found', async () => {
  const net = await clusterWith({}, { only: [0] });
  const send = (key, body) =>
    postRequest(net.urls[0], body, { query: '?wait=false', headers: { 'idempotency-key': key } });
  const long = 'k'.repeat(255);
  for (const [first, second] of [
    ['a', '"a"'],
    ['"b"', 'b'],
    ['c"\\', '"c\\"\\\\"'],
    [long, `"${long}"`],
  ]) {
    const { json } = await send(first, 'body');
    expect(await send(second, 'body')).toMatchObject({ status: 202, json });
    expectProblem(await send(second, 'other'), 422, 'idempotency-key-reused');
  }
  expect((await send('"\\"b\\""', 'other')).status).toBe(202);
  const together = await Promise.all([send('d', 'body'), send('"d"', 'body')]);
  expect(together[1].json).toEqual(together[0].json);

  const { service } = net.nodes[0];
  const table = new IdempotencyKeyTable(service.store.database);
  await service.transact(() =>
    table.set('"a"', { ...table.get('a'), requestHash: sha256(utf8('old')), index: 7 }),
  );
  expect((await send('"a"', 'old')).json.index).toBe(7);
  expect((await send('a', 'body')).json.index).toBe(0);
});

test('brotli gets no wider a window than the limit needs, and content up to the limit is unchanged', () => {
  const words = Buffer.from(' The government of the international community, available at http://www.');
  for (const limit of [5000, 2 ** 18 - 16, 2 ** 18]) {
    // It ends with a copy from its very start, and with words from brotli's own dictionary.
    const start = randomBytes(200);
    const content = Buffer.concat([start, Buffer.alloc(limit - 400 - words.length), start, words]);
    for (const bits of [10, 16, 17, 18, 19, 24]) {
      const params = { [constants.BROTLI_PARAM_LGWIN]: bits, [constants.BROTLI_PARAM_QUALITY]: 5 };
      const body = brotliCompressSync(content, { params });
      expect(content.equals(decodeBody(body, 'br', limit))).toBe(true);
      if (bits === 24)
        expect(17 + ((narrowWindow(body, limit)[0] >> 1) & 7)).toBe(limit === 2 ** 18 ? 19 : 18);
    }
  }
});
