import { once } from 'node:events';
import { createServer } from 'node:http';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { connect } from '../../sdk/index.js';
import { sha256 } from '../../sdk/protocol/bytes.js';
import { audit } from '../../server/audit/audit.js';
import { HttpSource } from '../../server/audit/http-source.js';
import { readEpochs } from '../../server/node/files.js';
import { decodeManifest, hashOfManifest } from '../../server/snapshots/format.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch } from '../support/epochs.js';
import { floorOf, KEEPING, orderUntil, PRUNING, put, settle } from './operator-cluster.js';

const KEEPER = 3;
let net;
let last;

const oldest = () => net.nodes[0].service.snapshots[0].header.position;

/** `sourceOf` may put something else in a replica's place. */
const run = (options = {}, sourceOf = (source, _replica) => source) =>
  audit({
    epochs: readEpochs(net.clusterFile),
    sourceAt: (url, replica) => sourceOf(new HttpSource(url, net.cluster.id, 60_000), replica),
    ...options,
  });

const changed = (source, methods) => Object.assign(Object.create(source), methods);

/** The keeper as it would be with a retention, but for what says where the history ends. */
const withoutKeeper = (source, replica) =>
  replica === KEEPER ? new HttpSource(net.urls[2], net.cluster.id, 60_000) : source;

async function pruneThrough(position) {
  await orderUntil(net, () => [0, 1, 2].every((replica) => floorOf(net, replica) > position));
  last = await settle(net);
}

beforeAll(async () => {
  net = await startCluster({
    application: 'kv',
    settings: (replica) => (replica === KEEPER ? KEEPING : PRUNING),
  });
  await pruneThrough(0);
  return () => net.close();
});

test('the routes give a snapshot whose every piece can be checked', async () => {
  const [listed] = (await net.get(0, '/v1/snapshots')).snapshots;
  const path = `/v1/snapshots/${listed.manifest}`;
  const bytesAt = async (rest) => Buffer.from((await net.get(0, path + rest)).bytes, 'base64');
  const manifest = await bytesAt('');
  const { header, chunks } = decodeManifest(manifest);
  expect(listed).toMatchObject({
    position: header.position,
    manifest: hashOfManifest(manifest),
    chunks: chunks.length,
  });
  for (const [number, { hash }] of chunks.entries())
    expect(sha256(await bytesAt(`/chunks/${number}`))).toBe(hash);
  const refused = [
    `${path}/chunks/${chunks.length}`,
    `${path}/chunks/-1`,
    `/v1/snapshots/${'0'.repeat(64)}`,
    '/v1/snapshots/x',
  ];
  expect(await Promise.all(refused.map(async (one) => (await net.get(0, one)).status))).toEqual([
    404, 400, 404, 400,
  ]);
});

test('the audit reads from the one replica that has the history', async () => {
  const report = await run();
  expect(report).toMatchObject({ verdict: 'verified', positions: last });
  expect(report.fromSnapshot).toBeUndefined();
  expect(report.sources).toEqual(
    [0, 1, 2].map((replica) => ({
      replica,
      kind: 'pruned',
      detail: `says that its history begins at position ${floorOf(net, replica) + 1}`,
    })),
  );
});

test('a replica that answers 410 to everything, in any form, only changes the source', async () => {
  const liar = createServer((_, response) => response.writeHead(410).end('gone'));
  await once(liar.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void liar.close());
  const lying = (source, replica) =>
    replica === 0
      ? new HttpSource(`http://127.0.0.1:${liar.address().port}`, net.cluster.id, 60_000)
      : source;
  expect(await run({}, lying)).toMatchObject({ verdict: 'verified', positions: last });
  expect(await run({ fromSnapshot: true }, lying)).toMatchObject({
    verdict: 'verified',
    fromSnapshot: { position: oldest() },
  });
});

const flipped = (bytes) => Uint8Array.from(bytes, (byte, at) => (at === 0 ? byte ^ 1 : byte));
test.each([
  ['manifest', flipped],
  ['chunk', flipped],
  ['snapshots', ([first]) => [{ ...first, height: 1, position: 1 }]],
  ['snapshots', ([first]) => [{ ...first, signatures: [first.signatures[0], first.signatures[0]] }]],
])('a false answer for %s names the liar, and changes nothing else', async (method, doctor) => {
  const report = await run({ fromSnapshot: true }, (source, replica) =>
    replica === 0
      ? changed(source, { [method]: async (...args) => doctor(await source[method](...args)) })
      : source,
  );
  expect(report).toMatchObject({
    verdict: 'verified',
    positions: last,
    fromSnapshot: { position: oldest() },
    sources: [{ replica: 0, kind: 'lied' }],
  });
});

test('a snapshot with f signatures is no start', async () => {
  const report = await run({ fromSnapshot: true }, (source) =>
    changed(source, {
      snapshots: async () =>
        (await source.snapshots()).map((one) => ({ ...one, signatures: one.signatures.slice(0, 1) })),
    }),
  );
  expect([report.verdict, report.fromSnapshot]).toEqual(['verified', undefined]);
});

test('the audit begins again when its history is pruned under it, and one replica that lists the old snapshot cannot stop that', async () => {
  const stale = await new HttpSource(net.urls[0], net.cluster.id, 60_000).snapshots();
  const before = last;
  let pruning;
  const report = await run({ fromSnapshot: true }, (real, replica) => {
    const source = withoutKeeper(real, replica);
    return changed(source, {
      snapshots: async () => (replica === 0 ? stale : source.snapshots()),
      async commitments(...args) {
        pruning ??= pruneThrough(before);
        await pruning;
        return source.commitments(...args);
      },
    });
  });
  expect(report).toMatchObject({
    verdict: 'verified',
    positions: last,
    fromSnapshot: { position: oldest() },
  });
  expect(oldest()).toBeGreaterThan(before);
});

test('every snapshot that is taken under load leads to the signed order, also across a cut', async () => {
  const clients = await Promise.all([0, 1, 2].map((i) => connect({ cluster: net.cluster, sealed: i === 0 })));
  onTestFinished(() => Promise.all(clients.map((client) => client.close())));
  // The keeper has the history of each, and its snapshots are held on to here before it drops them.
  const held = new Map();
  const hold = () => {
    for (const one of net.nodes[KEEPER].service.snapshots.filter(({ stage }) => stage === 'kept')) {
      const { name, header, manifest, chunks, signatures } = one;
      const listed = {
        ...name,
        epoch: header.epoch,
        signatures: signatures.map(({ place, signature }) => ({ replica: place, signature })),
      };
      if (!held.has(name.manifest))
        held.set(name.manifest, { listed, manifest, chunks: chunks.map((_, number) => one.chunk(number)) });
    }
  };
  const load = () =>
    Promise.all(
      clients.map(async (client, i) => {
        for (let round = 0; round < 6; round++) {
          await client.submit(JSON.stringify(put(`c${i}`)));
          hold();
        }
      }),
    );
  await load();
  await Promise.all([load(), changeEpoch(net, { strategy: 'anchor' })]);
  last = await settle(net);
  hold();
  expect(new Set([...held.values()].map(({ listed }) => listed.epoch))).toEqual(new Set([0, 1]));
  for (const { listed, manifest, chunks } of held.values()) {
    const report = await run({ fromSnapshot: true, firstSource: KEEPER }, (source) =>
      changed(source, {
        snapshots: async () => [listed],
        manifest: async () => manifest,
        chunk: async (_, number) => chunks[number],
      }),
    );
    expect(report).toMatchObject({
      verdict: 'verified',
      positions: last,
      proofs: [],
      fromSnapshot: { position: listed.position },
    });
    expect(report.paths.normal + report.paths.safe + report.paths.forced).toBe(last - listed.position);
  }
});

test('with no keeper the audit is incomplete and says what to do, and --from-snapshot says what it left out', async () => {
  await net.stop(KEEPER);
  await pruneThrough(last);
  const whole = await net.cli(['audit']);
  expect([whole.status, whole.stdout]).toEqual([
    1,
    expect.stringMatching(
      /^Incomplete: .*replicas 0, 1, 2 say that they have pruned it.*Add --from-snapshot/s,
    ),
  ]);
  expect(await run()).toMatchObject({ verdict: 'incomplete', pruned: true, positions: 0 });
  const rest = await net.cli(['audit', '--from-snapshot']);
  const text = `^Verified from a snapshot: the signed positions ${oldest() + 1} to ${last} .*Positions 1 to ${oldest()} were not checked.*replicas 0, 1, 2 signed`;
  expect([rest.status, rest.stdout]).toEqual([0, expect.stringMatching(new RegExp(text, 's'))]);
});
