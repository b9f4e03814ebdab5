import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { verifyReceipt } from '../../sdk/index.js';
import { fromHex, toBase64, toHex, utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { requestsOf } from '../../sdk/protocol/command.js';
import { chainHash, checkpointStatement } from '../../sdk/protocol/commitment.js';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { restartIdOf, restartStatement } from '../../sdk/protocol/epochs/restart.js';
import { decodeSwitch, resultsOfSwitch } from '../../sdk/protocol/epochs/switch.js';
import { MerkleTree } from '../../sdk/protocol/merkle.js';
import { encodeResults, hashResults } from '../../sdk/protocol/results.js';
import { verifyNow } from '../../sdk/signatures.js';
import { audit } from '../../server/audit/audit.js';
import { HttpSource } from '../../server/audit/http-source.js';
import { readDecision } from '../../server/consensus/hotstuff/block.js';
import { logStatement } from '../../server/mempool/log.js';
import { makePlan } from '../../server/operator/epochs/make-plan.js';
import { call, expectProblem, newKey, range, sign } from '../api/helpers.js';
import { runCli } from '../support/cli.js';
import { clusterWithEpochs, keyOf, switchFor } from './epoch-history.js';

let net;
let at;
let epochs;
let newestFile;
beforeAll(async () => {
  ({ net, at, epochs } = await clusterWithEpochs());
  newestFile = join(net.directory, 'newest.json');
  writeFileSync(newestFile, JSON.stringify(epochs.toFile()));
}, 180_000);
afterAll(() => net?.close());

const stored = (position) => net.nodes[5].service.store.commitments.page(position, 1, 1)[0];
const receiptAt = (position) => net.get(5, `/v1/commitments/${position}/receipt`);

/** Besides those that were sent on purpose, members send a switch again if the first is slow. */
const refusedSwitches = () =>
  range(1, at.last).filter((position) =>
    /another switch came first|plan has expired/.test(Buffer.from(stored(position).results).toString()),
  );

function epochsUpTo(last, ...more) {
  const some = new Epochs(net.cluster, verifyNow);
  for (const link of [...range(1, last).map((epoch) => epochs.linkTo(epoch)), ...more]) some.extend(link);
  return some;
}

/** A receipt of any placement, in a checkpoint that goes on for `count` positions. */
function forge({ position, digest, path, timestamp, resultsHash, previous }, signers, count = 1) {
  const placement = { position, digest, path, timestamp, resultsHash };
  const tree = new MerkleTree([chainHash(previous, placement), ...Array(count - 1).fill(ZERO_HASH)]);
  const checkpoint = { first: position, count, root: tree.root };
  const statement = checkpointStatement(net.cluster.id, checkpoint);
  const signatures = signers.map((replica) => ({
    replica,
    signature: toHex(keyOf(net, replica).sign(statement)),
  }));
  return {
    format: 1,
    cluster: net.cluster.id,
    ...placement,
    previous,
    proof: tree.proof(0),
    checkpoint,
    signatures,
  };
}

/** A link that the retired keys 1 and 2 sign for a switch at a position. */
function forgeLink(epoch, position, { body, digest } = stored(position), count = 1) {
  const id = decodeSwitch(requestsOf(body)[0]).epochId;
  const placement = { ...stored(position), digest, resultsHash: hashResults(resultsOfSwitch(id)) };
  return { epoch, id, switch: toBase64(body), receipt: forge(placement, [1, 2], count) };
}

/** Every member's address, old or new, leads to a running replica. `doctor` gives methods in place of a source's. */
const auditWith = (known, doctor = () => ({})) =>
  audit({
    epochs: known,
    sourceAt(_, replica) {
      const honest = new HttpSource(net.urls[Math.max(4, replica)], net.cluster.id, 60_000);
      return Object.assign(Object.create(honest), doctor(replica, honest));
    },
  });
const hideLinks = () => ({ links: async () => [] });

describe('the routes', () => {
  test('serve each epoch up to its cut, and name replicas by their numbers', async () => {
    const { store } = net.nodes[5].service;
    for (const epoch of [0, 1, 2]) {
      const { rule } = store.tablesOf(epoch);
      const { decisions } = await net.get(5, `/v1/decisions?limit=1000${epoch ? `&epoch=${epoch}` : ''}`);
      const commits = decisions.slice(rule.cut().height - 1).map(({ height, payload, proof }) => {
        const decision = {
          height,
          payload: Buffer.from(payload, 'base64'),
          proof: Buffer.from(proof, 'base64'),
        };
        return readDecision(decision, 4).commit !== undefined;
      });
      expect(commits.indexOf(true)).toBe(commits.length - 1);
      expect(commits).toContain(true);
      for (const [place, replica] of epochs.get(epoch).numbers.entries()) {
        const { logs } = await net.get(5, `/v1/logs/${replica}?epoch=${epoch}`);
        expect(logs.map(({ author }) => author)).toEqual(
          Array(rule.lastCursors().cursors[place].agreed).fill(replica),
        );
      }
    }
    const [{ entries }] = (await net.get(5, '/v1/logs/1?epoch=2')).logs;
    expect(entries[0]).toMatchObject({ proposer: stored(at.carried).proposer, sequence: 1, carried: true });
    expect(entries[0].source).toBeUndefined();
  });

  test('refuse an unknown epoch, and a replica that is no member of it', async () => {
    for (const route of ['logs/5', 'decisions', 'conflicts']) {
      expectProblem(await call(`${net.urls[5]}/v1/${route}?epoch=4`), 404, 'not-found', /last, 3/);
      expectProblem(await call(`${net.urls[5]}/v1/${route}?epoch=-1`), 400, 'malformed', /epoch/);
    }
    expectProblem(await call(`${net.urls[5]}/v1/logs/0?epoch=1`), 404, 'not-found', /1, 2, 3, 4/);
  });
});

describe('the audit', () => {
  test('runs from position 1 through every epoch, from either file, with every first member gone', async () => {
    const { stdout } = await runCli(['audit', '--cluster', newestFile, '--json']);
    const report = JSON.parse(stdout);
    expect(report).toMatchObject({
      verdict: 'verified',
      positions: at.last,
      switches: { applied: 3, refused: refusedSwitches().length },
      sealing: { open: 5, void: 0, stale: 1, refusedPlain: 2 },
      proofs: [{ kind: 'out-of-sequence', replica: 4, epoch: 3 }],
      sources: [],
    });
    expect(report.epochs.map(({ replicas }) => replicas.join(''))).toEqual(['0123', '1234', '1234', '45678']);
    expect(report.suspicion.map(({ replica }) => replica)).toEqual(range(0, 8));

    const [lost, led] = await Promise.all([net.cli(['audit']), net.cli(['audit', '--via', net.urls[8]])]);
    expect(lost).toMatchObject({ status: 1, stdout: expect.stringMatching(/^Incomplete.*--via/s) });
    expect(led).toMatchObject({ status: 0, stderr: '' });
    expect(led.stdout).toMatch(/^Verified.*epoch 3 .* replicas 4, 5, 6, 7, 8\n +refused switches: \d/s);
    expect(led.stdout).not.toContain('failed as a source');
  });

  test.each([
    ['a link that does not hold', () => ({ links: async () => [{ ...epochs.linkTo(1), id: ZERO_HASH }] })],
    ['one link for ever', () => ({ links: async () => [epochs.linkTo(1)] })],
    ["another epoch's blocks", (honest) => ({ decisions: (_, from) => honest.decisions(0, from) })],
    [
      "another epoch's logs",
      (honest) => ({ logs: (epoch, ...rest) => honest.logs(epoch === 2 ? 1 : epoch, ...rest) }),
    ],
    [
      'an end that retired keys signed',
      () => ({
        claim: async () => ({ epoch: 3, receiptPosition: 999 }),
        receipt: async () => forge({ ...stored(1), position: 999 }, [1, 2]),
      }),
    ],
  ])('leaves a source that serves %s', async (_, lie) => {
    const report = await auditWith(epochsUpTo(2), (replica, honest) => (replica === 4 ? lie(honest) : {}));
    expect(report).toMatchObject({
      verdict: 'verified',
      positions: at.last,
      sources: [{ replica: 4, kind: 'lied' }],
    });
  });

  test('proves a conflict with the keys and the id of its own epoch', async () => {
    const { service } = net.nodes[6];
    const [first, second] = [ZERO_HASH, 'f'.repeat(64)].map((digest) => {
      const statement = logStatement(epochs.get(1).epochId, { author: 0, number: 1, digest });
      return { statement, signature: keyOf(net, 1).sign(statement) };
    });
    await service.transact(() =>
      service.store.tablesOf(1).conflicts.add({ kind: 'log', replica: 0, first, second }),
    );
    const { proofs, sources } = await auditWith(epochsUpTo(3));
    expect([proofs[0], sources]).toMatchObject([{ kind: 'conflicting-logs', replica: 1, epoch: 1 }, []]);
  });

  const unordered = () => sign(net, keyOf(net, 1), 99, switchFor(net, epochsUpTo(1), {}));
  test.each([
    [
      'a switch that was never ordered',
      () => forgeLink(2, at.lookalike, unordered()),
      /not what the history has|order-batch there/,
    ],
    ['the rival that lost', () => forgeLink(2, at.rival), /ends epoch 1 first/],
    ['an expired plan', () => forgeLink(2, at.expired), /its switch is not what the history has/],
    ['a cut that is too early', () => forgeLink(2, at.switch), /the order-batch there gives/],
    ['a cut that is too late', () => forgeLink(2, at.switch, undefined, 3), /./],
  ])('catches a signed link to %s', async (name, link, reason) => {
    const shown = await auditWith(epochsUpTo(1, link()));
    expect(shown).toMatchObject({ verdict: 'broken', reason: expect.stringContaining('two signed ends') });
    // No replica serves a block past the true cut, so a late one cannot be reached.
    const verdict = name.includes('late') ? 'incomplete' : 'broken';
    const hidden = await auditWith(epochsUpTo(1, link()), hideLinks);
    expect(hidden).toMatchObject({ verdict, reason: expect.stringMatching(reason) });
    expect(hidden.positions).toBeGreaterThanOrEqual(at.repeated);
  });

  /** Epoch 1, and a restart from one of its positions, or from its start. */
  function restartedAt(position, chain = stored(position).chain) {
    const known = epochsUpTo(1);
    const keys = range(1, 4).map(newKey);
    const add = keys.map(({ publicKey }, i) => ({
      key: publicKey,
      api: `http://127.0.0.1:${i + 1}`,
      peer: `wss://127.0.0.1:${i + 5}`,
    }));
    const restart = {
      plan: makePlan(known, { remove: [1, 2, 3, 4], add }).plan,
      position,
      chain,
      state: ZERO_HASH,
    };
    const signatures = keys.map((key) => toHex(key.sign(restartStatement(restart))));
    known.extendFromFile({ epoch: 2, id: restartIdOf(restart), restart, signatures });
    return auditWith(known, () => ({
      ...hideLinks(),
      claim: async () => ({ epoch: 2, receiptPosition: position }),
      conflicts: async () => [],
    }));
  }

  test('holds a restart against the end of an order-batch, and against the chain', async () => {
    for (const position of [at.lookalike, epochs.get(1).after]) {
      const report = await restartedAt(position);
      expect(report).toMatchObject({
        verdict: 'verified',
        positions: position,
        epochs: [{}, {}, { restart: true }],
      });
      expect(await restartedAt(position, ZERO_HASH)).toMatchObject({
        verdict: 'broken',
        reason: expect.stringContaining('another chain value'),
      });
    }
    expect(await restartedAt(at.open)).toMatchObject({
      verdict: 'broken',
      reason: expect.stringContaining('the order-batch there'),
    });
  });

  test('does not take a cut for the end of the history', async () => {
    const claim = async () => ({ epoch: 1, receiptPosition: at.rival });
    expect(await auditWith(epochsUpTo(1), () => ({ ...hideLinks(), claim }))).toMatchObject({
      verdict: 'incomplete',
      reason: `the switch at position ${at.switch} ends epoch 1, and no replica served its link`,
    });
  });

  test.each([
    ['expired', false, /not refused, though its plan had expired/],
    ['repeated', false, /not refused, though another came first/],
    ['switch', true, /another result than the new epoch's id/],
  ])('catches a history that signs a wrong result for the switch "%s"', async (name, refused, reason) => {
    const position = at[name];
    const results = encodeResults([{ refused, value: refused ? utf8('no') : fromHex(ZERO_HASH) }]);
    const doctored = { ...stored(position), results, resultsHash: hashResults(results) };
    const chain = chainHash(doctored.previous, doctored);
    const report = await auditWith(epochsUpTo(1), (_, honest) => ({
      ...hideLinks(),
      claim: async () => ({ epoch: 1, receiptPosition: position }),
      receipt: async (asked) => (asked === position ? forge(doctored, [1, 2]) : honest.receipt(asked)),
      commitments: async (from, limit) =>
        (await honest.commitments(from, limit)).map((served) =>
          served.position === position ? { ...served, ...doctored, chain } : served,
        ),
    }));
    expect(report).toMatchObject({ verdict: 'misjudged', position, reason: expect.stringMatching(reason) });
  });
});

describe('a receipt', () => {
  test('holds, with its commitment, in the file of its epoch and in every later one', async () => {
    const all = await Promise.all(
      range(1, at.last).map(async (position) => [
        await receiptAt(position),
        await net.get(5, `/v1/commitments/${position}`),
      ]),
    );
    for (const last of range(0, 3)) {
      const file = JSON.stringify(epochsUpTo(last).toFile());
      for (const [receipt, commitment] of all.slice(0, epochs.get(last + 1)?.after))
        expect(verifyReceipt(receipt, file, commitment)).toEqual(receipt);
    }
  });

  test('of an epoch that the file lacks gets an error that says how to get it', async () => {
    const lacks = {
      message: expect.stringContaining('the cluster file lacks'),
      remedy: expect.stringContaining('phalanx epoch export'),
    };
    const receipt = await receiptAt(at.last);
    expect(() => verifyReceipt(receipt, readFileSync(net.clusterFile))).toThrow(
      expect.objectContaining(lacks),
    );
    // Signers that the first file knows do not show the epoch, but a sealed command does.
    const commitment = await net.get(5, `/v1/commitments/${at.open}`);
    expect(() => verifyReceipt(forge(stored(at.open), [1, 2]), net.cluster, commitment)).toThrow(
      expect.objectContaining(lacks),
    );

    const input = JSON.stringify(receipt);
    const [old, newest] = await Promise.all(
      [net.clusterFile, newestFile].map((file) => runCli(['verify', '-', '--cluster', file], { input })),
    );
    expect(old).toMatchObject({ status: 1, stderr: expect.stringMatching(/lacks.*phalanx epoch export/s) });
    expect(newest).toMatchObject({ status: 0, stderr: '' });
  });

  test("holds only with the keys of its position's epoch", () => {
    const file = epochs.toFile();
    expect(() => verifyReceipt(forge(stored(at.last), [1, 2]), file)).toThrow(
      'replica 1 is no member of epoch 3',
    );
    expect(() => verifyReceipt(forge(stored(at.last), [3, 4]), file)).toThrow(
      'replica 3 is no member of epoch 3',
    );
    expect(() => verifyReceipt(forge(stored(1), [4, 5]), file)).toThrow('replica 4 is no member of epoch 0');
    expect(() => verifyReceipt(forge(stored(at.last), [4, 5]), file)).not.toThrow();
  });
});

describe('an explanation', () => {
  const explain = (position, replica = 5) => net.get(replica, `/v1/commitments/${position}/explanation`);

  test('is there for every position, and is the same from an old member and a newcomer', async () => {
    const switches = {};
    for (const position of range(1, at.last)) {
      const explanation = await explain(position);
      expect(explanation).toMatchObject({
        epoch: epochs.at(position).epoch,
        pick: { step: expect.any(String) },
      });
      expect((await explain(position, 4)).pick).toEqual(explanation.pick);
      if (explanation.switch) switches[position] = explanation.switch;
    }
    expect(switches).toEqual({
      ...Object.fromEntries([1, 2, 3].map((epoch) => [epochs.linkTo(epoch).receipt.position, 'applied'])),
      ...Object.fromEntries(
        [at.repeated, at.expired, at.rival, ...refusedSwitches()].map((position) => [position, 'refused']),
      ),
    });
  });

  test('of a command that was parked at a cut has the logs and the terms of its pick', async () => {
    const parked = await explain(at.parked);
    expect(parked).toMatchObject({
      epoch: 2,
      pickedInEpoch: 0,
      replicas: [0, 1, 2, 3],
      strategy: 'anchor',
      pick: { parked: true },
    });
    expect(parked.logged.filter((entry) => entry?.counted).length).toBeGreaterThanOrEqual(3);
    const carried = await explain(at.carried);
    expect(carried).toMatchObject({
      epoch: 2,
      pickedInEpoch: 2,
      replicas: [1, 2, 3, 4],
      pick: { parked: false },
    });
    expect(carried.logged[0]).toMatchObject({ carried: true, relayedFrom: null });
  });

  test("is asked of today's members, and names replicas by their numbers", async () => {
    const [parked, last] = await Promise.all([
      net.cli(['explain', at.parked, '--via', net.urls[6]]),
      runCli(['explain', at.last, '--cluster', newestFile]),
    ]);
    expect([parked.stderr, last.stderr]).toEqual(['', '']);
    expect(parked.stdout.replaceAll('\n', ' ')).toMatch(
      /Epoch +2 .*of epoch 0,.*picked in epoch 0, and got its position in epoch 2/,
    );
    expect(Array.from(last.stdout.matchAll(/^(\d) {2}/gm), ([, replica]) => replica).join('')).toBe('45678');
  });
});
