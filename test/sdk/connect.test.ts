import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { ConnectError, connect, FormatError } from '../../sdk/index.js';
import { decodeReplicaFrame, encodeClientFrame } from '../../sdk/protocol/frames.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { until } from '../support/basics.js';
import { startCluster, writeCluster } from '../support/cluster.js';
import { clientOf, failureOf, frontsOf } from './fronts.js';

const seed = randomBytes(32);
const key = signingKey(seed);
let net;
beforeAll(async () => {
  net = await startCluster({
    application: 'kv',
    proposers: [key.publicKey],
    settings: { api: { maxSubscriptions: 8 } },
  });
});
afterAll(() => net.close());

const utf16 = (text) => Buffer.from(`\uFEFF${text}`, 'utf16le');
const withApis = (api) => ({
  ...net.cluster,
  replicas: net.cluster.replicas.map((member, i) => ({ ...member, api: api(i) })),
});

describe('connect', () => {
  test('takes the cluster file in any form, or a URL with a pinned id', async () => {
    const file = readFileSync(net.clusterFile, 'utf8');
    for (const cluster of [
      file,
      utf16(file.replaceAll('\n', '\r\n')),
      net.urls[1],
      new URL(net.urls[2]),
      `${net.urls[0]}/v1/cluster`,
    ]) {
      expect((await clientOf({ cluster }, { clusterId: net.cluster.id.toUpperCase() })).cluster).toEqual(
        net.cluster,
      );
    }
    const error = await failureOf(connect({ cluster: net.urls[0], clusterId: 'ab'.repeat(32) }));
    expect(error).toBeInstanceOf(ConnectError);
    expect(error.code).toBe('wrong-cluster');
  });

  test('takes a key in any form, and one that the cluster does not list can still read', async () => {
    const hex = seed.toString('hex');
    const file = JSON.stringify({ publicKey: key.publicKey, secretKey: hex });
    for (const form of [seed, `${hex.toUpperCase()}\r\n`, file, utf16(file), JSON.parse(file)]) {
      expect((await clientOf(net, { key: form })).proposer).toBe(key.publicKey);
    }
    const stranger = await clientOf(net);
    expect(await failureOf(stranger.submit('no'))).toMatchObject({
      code: 'proposer-not-allowed',
      mayCommit: false,
    });
    expect((await stranger.query('{"op":"get","key":"a"}')).refused).toBe(false);
    expect(await failureOf(stranger.submit({ op: 'get' }))).toBeInstanceOf(FormatError);
  });

  test.each([
    [{ cluster: '.phalanx/cluster.json' }, "expected the cluster file's content"],
    [{ cluster: undefined }, "expected the cluster file's content"],
    [{ cluster: 'ws://127.0.0.1:1' }, 'not an http or https URL'],
    [{ cluster: { format: 1 } }, 'cluster file: id: expected 64 hex digits'],
    [{ clusterId: 'abc' }, 'clusterId: expected 64 hex digits'],
    [{ key: 'secret' }, 'key: secretKey: expected 64 hex digits'],
    [{ key: randomBytes(64).fill(255, 0, 2) }, 'key: expected a secret of 32 bytes'],
    [{ key: { secretKey: 'ab'.repeat(32), publicKey: 'ab'.repeat(32) } }, 'the public half of secretKey'],
    [{ commandsInFlight: 0 }, 'commandsInFlight: expected a whole number from 1'],
    [{ timeoutMs: '5' }, 'timeoutMs: expected a whole number'],
  ])('names the mistake in %o', async (options, message) => {
    const error = await failureOf(connect({ cluster: net.cluster, ...options }));
    expect(error).toMatchObject({ code: 'malformed', message: expect.stringContaining(message) });
  });

  test('says why each replica is out of reach', async () => {
    const other = await writeCluster();
    onTestFinished(() => other.close());
    const reasons = [
      [other.cluster, /0 of 4 replicas answer, and 2 are needed .*ECONNREFUSED/],
      [other.urls[0], /cannot get .*ECONNREFUSED/],
      [`${net.urls[0]}/elsewhere`, /status 404/],
      [
        {
          ...other.cluster,
          replicas: other.cluster.replicas.map((member, i) => ({ ...member, api: net.urls[i] })),
        },
        /belongs to another cluster/,
      ],
      [withApis(() => net.urls[0]), /1 of 4 .* says that it is replica 0/],
    ];
    for (const [cluster, reason] of reasons) {
      expect(await failureOf(connect({ cluster }))).toMatchObject({
        code: 'unreachable',
        message: expect.stringMatching(reason),
      });
    }
  });

  test('times out, or is aborted, on servers that never answer', async () => {
    const server = createServer((socket) => socket.on('error', () => {}).resume()).listen(0, '127.0.0.1');
    await once(server, 'listening');
    onTestFinished(() => void server.close());
    const url = `http://127.0.0.1:${server.address().port}`;
    for (const cluster of [url, withApis(() => url)]) {
      expect((await failureOf(connect({ cluster, timeoutMs: 100 }))).code).toBe('unreachable');
      expect((await failureOf(connect({ cluster, signal: AbortSignal.timeout(50) }))).code).toBe('aborted');
    }
  });
});

describe("the replica's end", () => {
  const hello = encodeClientFrame({ kind: 'hello', version: 1, proposer: key.publicKey });
  const commandsOf = (signer, sequence, request) =>
    encodeClientFrame({
      kind: 'commands',
      bodies: [signCommand(net.cluster.id, signer, sequence, [Buffer.from(request)]).body],
    });
  const subscribe = (id, from = 1e6) => encodeClientFrame({ kind: 'subscribe', id, from, credits: 1 });
  const query = (id, leastPosition, request = '{"op":"get","key":"big"}') =>
    encodeClientFrame({
      kind: 'query',
      id,
      nonce: '00'.repeat(16),
      leastPosition,
      request: Buffer.from(request),
    });

  async function open(...sent) {
    const socket = new WebSocket(`${net.urls[0].replace('http', 'ws')}/v1/client`);
    onTestFinished(() => socket.terminate());
    const frames = [];
    socket.on('message', (bytes) => frames.push(decodeReplicaFrame(bytes))).on('error', () => {});
    const closed = new Promise((resolve) =>
      socket.once('close', (code, reason) => resolve(`${code} ${reason}`)),
    );
    await once(socket, 'open');
    for (const frame of sent) socket.send(frame);
    return {
      socket,
      frames,
      closed,
      first: (kind) => until(() => frames.find((frame) => frame.kind === kind)),
    };
  }

  test('closes a connection that breaks the rules, and says why', async () => {
    const newHello = encodeClientFrame({ kind: 'hello', version: 2, proposer: key.publicKey });
    const since = encodeClientFrame({ kind: 'since', epoch: 0, epochId: net.cluster.id });
    const cases = [
      [['text'], 'expected binary frames'],
      [[subscribe(1)], 'expected one hello, first'],
      [[hello, hello], 'expected one hello, first'],
      [
        [encodeClientFrame({ kind: 'hello', version: 3, proposer: key.publicKey })],
        'speaks versions 1 to 2, not 3',
      ],
      [[hello, since], 'expected one since, after a hello of version 2'],
      [[newHello, since, since], 'expected one since'],
      [[newHello, subscribe(1)], 'no subscription before the welcome'],
      [[hello, Uint8Array.of(99)], 'expected a number below 9'],
      [[hello, encodeClientFrame({ kind: 'commands', bodies: [Uint8Array.of(1)] })], 'ends too early'],
      [[hello, commandsOf(signingKey(randomBytes(32)), 1, 'x')], 'the proposer that the hello named'],
      [[hello, subscribe(1, 0)], 'positions start at 1'],
      [[hello, subscribe(1), subscribe(1)], 'open already'],
    ];
    for (const [frames, reason] of cases)
      expect(await (await open(...frames)).closed).toMatch(new RegExp(`^4000 .*${reason}`));
    expect(await (await open(hello, Buffer.alloc(net.cluster.limits.commandBytes + 2048))).closed).toMatch(
      /^100[69]/,
    );
    expect((await fetch(`${net.urls[0]}/v1/client`)).status).toBe(426);
  });

  test('holds a query until its position, repeats a reply, and names the winner of a slot', async () => {
    const command = commandsOf(key, 1, JSON.stringify({ op: 'put', key: 'big', value: 'x'.repeat(120_000) }));
    const original = await open(hello, query(1, 1), command);
    expect((await original.first('answer')).result.value.length).toBeGreaterThan(120_000);
    const forged = Buffer.from(commandsOf(key, 2, 'x')).fill(0, 9, 12);
    const repeat = await open(hello, command, commandsOf(key, 1, 'rival'), forged);
    expect(await repeat.first('replies')).toEqual(await original.first('replies'));
    expect(await repeat.first('taken')).toMatchObject({ sequence: 1, nextSequence: 2 });
    expect(await repeat.first('refused')).toMatchObject({ sequence: 2, code: 'bad-signature' });
  });

  test('declines subscriptions and waiting queries past their limits, and frees them on close', async () => {
    const greedy = await open(hello, subscribe(1), subscribe(2), subscribe(3));
    expect(await greedy.first('declined')).toMatchObject({
      id: 3,
      detail: expect.stringContaining('2 subscriptions'),
    });
    greedy.socket.close();
    await until(async () =>
      /^phalanx_api_subscriptions(\{.*\})? 0$/m.test(await (await fetch(`${net.urls[0]}/metrics`)).text()),
    );
    const waiting = await open(hello, ...Array.from({ length: 257 }, (_, id) => query(id, 1e6)));
    expect((await waiting.first('declined')).id).toBe(256);
  });

  test('drops a client that reads nothing, rather than buffer for it', async () => {
    await (await clientOf(net, { key: seed })).submit(
      JSON.stringify({ op: 'put', key: 'big', value: 'x'.repeat(120_000) }),
    );
    const { socket, frames, closed } = await open(hello);
    socket.pause();
    let sent = 0;
    await until(async () => {
      // On a busy machine some are declined for lack of time.
      for (const last = sent + 400; sent < last; sent++) socket.send(query(sent, 2));
      return (await (await fetch(`${net.urls[0]}/metrics`)).text()).includes('reason="slow-reader"');
    });
    socket.resume();
    await closed;
    expect(frames.length).toBeLessThan(sent);
  });
});

test('a client falls back to version 1 where it must, and tries 2 again on the next connection', async () => {
  const through = await frontsOf(net);
  const versions = [];
  let isReleased = true;
  for (const front of through.fronts) {
    front.toReplica = (frame) => {
      if (frame.kind === 'hello' && front === through.fronts[0]) versions.push(frame.version);
      if (!isReleased || (frame.version !== 2 && frame.kind !== 'since')) return frame;
      if (frame.kind === 'hello') front.refuse('this replica speaks version 1, not 2');
    };
  }
  const client = await clientOf(through, { key: seed });
  const { position } = await client.submit('in version 1');
  expect((await client.subscribe({ from: position }).next()).value.position).toBe(position);
  await until(() => versions.length === 2);
  isReleased = false;
  through.fronts[0].hangUp();
  await until(() => versions.length === 3);
  expect(versions).toEqual([2, 1, 2]);
});
