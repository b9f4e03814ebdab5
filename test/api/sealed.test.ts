import { randomBytes } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { toBase64, utf8 } from '../../sdk/protocol/bytes.js';
import { DEFAULT_LIMITS } from '../../sdk/protocol/cluster.js';
import { SEALED_TAG } from '../../sdk/protocol/sealing/envelope.js';
import { FORGERIES, goodEnvelope } from '../sealing/envelopes.js';
import { wrap } from '../sealing/model.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import {
  clusterWith,
  expectProblem,
  metric,
  newKey,
  postCommand,
  postRequest,
  range,
  sign,
  subscribe,
} from './helpers.js';

const SEALED = { query: '?sealed=true&encoding=utf8' };
const put = (key, value) => JSON.stringify({ op: 'put', key, value });

function sealedByModel(net, requests, forgery = undefined) {
  const key = newKey();
  const good = goodEnvelope(
    net.cluster,
    { proposer: key.publicKey, sequence: 1 },
    requests.map(utf8),
    randomBytes(32),
  );
  const envelope = forgery ? FORGERIES[forgery]({ ...good, places: [2] }) : good.envelope;
  const pieces = wrap(envelope, net.cluster.limits);
  return { command: sign(net, key, 1, ...pieces), pieces, seed: Buffer.from(good.seed).toString('hex') };
}

describe('where sealing is allowed', () => {
  let net;
  let url;
  const commitmentAt = (position) => net.get(0, `/v1/commitments/${position}?encoding=utf8`);
  beforeAll(async () => {
    net = await startCluster({
      application: 'kv',
      limits: { ...DEFAULT_LIMITS, requestBytes: 1000, commandBytes: 4000 },
    });
    url = net.urls[0];
  });
  afterAll(() => net.close());

  test('curl with sealed=true gets its own result, and no peer is sent the text', async () => {
    const received = [];
    const { core } = net.nodes[1].service;
    const receive = core.receive.bind(core);
    core.receive = (from, message, now) => {
      received.push(Buffer.from(message));
      return receive(from, message, now);
    };
    await postRequest(url, put('plain', 'in the open'));
    const request = put('sealed', 'well hidden');
    await postRequest(url, request, SEALED);
    const { json } = await postRequest(url, JSON.stringify({ op: 'get', key: 'sealed' }), SEALED);
    expect(json).toMatchObject({ index: 0, refused: false, sealed: { verdict: 'open' } });
    expect(json.result).toContain('well hidden');
    expect((await commitmentAt(json.position - 1)).requests).toEqual([request]);
    const wasSent = (text) => received.some((message) => message.includes(text));
    expect([wasSent('in the open'), wasSent('well hidden')]).toEqual([true, false]);
  });

  test('readers get what the application got, and the envelope that the digest covers', async () => {
    const requests = [put('a', 'x'.repeat(900)), 'not json'];
    const { command, pieces, seed } = sealedByModel(net, requests);
    const { json } = await postCommand(url, command);
    expect(json).toMatchObject({ refused: [1], sealed: { verdict: 'open', seed } });
    expect(json.results).toHaveLength(2);
    const expected = {
      requests,
      refused: [1],
      sealed: { verdict: 'open', seed, envelope: pieces.map(toBase64) },
    };
    expect(await commitmentAt(json.position)).toMatchObject(expected);
    const page = await net.get(0, `/v1/commitments?from=${json.position}&encoding=utf8`);
    expect(page.commitments[0]).toMatchObject(expected);
    const { commitments } = await subscribe(url, `?from=${json.position}&encoding=utf8`);
    expect(await until(() => commitments()[0])).toMatchObject(expected);
  });

  test.each([
    ['bad boxes', 'void'],
    ['a cut header', 'void'],
    ['another epoch', 'stale'],
  ])('an envelope with %s uses up a position as %s', async (forgery, verdict) => {
    const series = `phalanx_sealed_commitments_total{verdict="${verdict}"}`;
    const before = (await metric(url, series)) ?? 0;
    const { json } = await postCommand(url, sealedByModel(net, [put('b', '1')], forgery).command);
    expect(json).toMatchObject({ results: [], refused: [], sealed: { verdict } });
    expect(await commitmentAt(json.position)).toMatchObject({
      requests: [],
      results: [],
      sealed: { verdict },
    });
    expect(await metric(url, series)).toBe(before + 1);
  });

  test('plain, sealed and largest requests that come together each get their own place', async () => {
    const bodies = range(0, 23).map((i) => `${i}`.padEnd(i % 3 ? 5 : 1000, '.'));
    const answers = await Promise.all(bodies.map((body, i) => postRequest(url, body, i % 2 ? SEALED : {})));
    for (const [i, { json }] of answers.entries()) {
      const { requests, sealed } = await commitmentAt(json.position);
      expect([requests[json.index], sealed?.verdict]).toEqual([bodies[i], i % 2 ? 'open' : undefined]);
    }
  });

  test('a body that starts like an envelope reaches the application as it is', async () => {
    const { json } = await postRequest(url, SEALED_TAG);
    expect((await net.get(0, `/v1/commitments/${json.position}`)).requests).toEqual([toBase64(SEALED_TAG)]);
  });

  test('a repeat with an idempotency key gets the first place', async () => {
    const options = { ...SEALED, headers: { 'idempotency-key': 'once' } };
    const first = await postRequest(url, put('c', '1'), options);
    expect((await postRequest(url, put('c', '1'), options)).json).toEqual(first.json);
  });

  test.each([
    'sealed=1',
    'sealed=yes',
    'sealed',
    'seal=true',
    'Sealed=true',
    'saeled=true',
    'is_sealed=true',
    'amp;sealed=true',
  ])('?%s is refused, not sent plain', async (query) => {
    expectProblem(await postRequest(url, 'secret', { query: `?${query}` }), 400, 'malformed', /seal/i);
  });

  test('a signed command cannot ask to be sealed', async () => {
    const answer = await fetch(`${url}/v1/commands?sealed=true`, { method: 'POST', body: '{}' });
    expect(await answer.json()).toMatchObject({
      status: 400,
      detail: expect.stringContaining('sealed before it is signed'),
    });
  });
});

test('where sealing is off, a request to seal is refused', async () => {
  const net = await clusterWith({}, { sealing: 'off' });
  expectProblem(await postRequest(net.urls[0], 'secret', SEALED), 403, 'sealing-off');
  expect((await net.status(0)).pending).toBe(0);
});

test('where sealing is required, the gateway seals, and plain commands are refused', async () => {
  const net = await clusterWith({}, { sealing: 'required' });
  expect((await postRequest(net.urls[0], 'hello')).json.sealed.verdict).toBe('open');
  expectProblem(await postCommand(net.urls[1], sign(net, newKey(), 1, 'plain')), 403, 'sealed-only');
});

test("api.sealedOnly binds a replica's own clients, and not its peers'", async () => {
  const net = await clusterWith(
    {},
    { settings: (replica) => ({ api: { drainMs: 0, sealedOnly: replica > 0 } }) },
  );
  const plain = sign(net, newKey(), 1, 'plain');
  expectProblem(await postCommand(net.urls[1], plain), 403, 'sealed-only');
  expect((await postCommand(net.urls[0], plain)).status).toBe(200);
  expect((await postRequest(net.urls[1], 'hello')).json.sealed.verdict).toBe('open');
});
