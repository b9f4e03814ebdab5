import { describe, expect, test } from 'vitest';
import { toBase64, utf8 } from '../../sdk/protocol/bytes.js';
import { CERTIFICATE_KINDS } from '../../sdk/protocol/cluster.js';
import { buildBlock } from '../../server/consensus/hotstuff/block.js';
import { encodeOrderBatch } from '../../server/consensus/order-batch.js';
import { makeMembers } from '../crypto/members.js';
import { runCli } from '../support/cli.js';
import { decisionJson, History, logJson, rechain } from './history.js';

const ALL = [0, 1, 2, 3];

/** 40 positions in 10 order-batches. Batch 3 is a cycle, and a timeout follows blocks 4 and 7. */
function writeHistory(kind = 'ed25519') {
  const history = new History(makeMembers(kind));
  for (let batch = 1; batch <= 10; batch++) {
    const commands = ['a', 'b', 'c', 'd'].map((name) => history.command(name, batch));
    const rotated = (by) => [...commands.slice(by), ...commands.slice(0, by)];
    history.batch(
      ALL.map((replica) => rotated(batch === 3 ? replica : 0)),
      batch === 5 || batch === 8 ? 1 : 0,
    );
  }
  return history.block();
}

const history = writeHistory();

const swapped = (commitments, position) => {
  const [a, b] = commitments.slice(position - 1);
  return rechain(
    commitments.toSpliced(position - 1, 2, { ...b, position }, { ...a, position: position + 1 }),
  );
};

test.each(CERTIFICATE_KINDS)('an honest history with %s certificates is verified', async (kind) => {
  const progress = [];
  const report = await writeHistory(kind).audit(undefined, [], { onProgress: (step) => progress.push(step) });
  expect(report).toMatchObject({
    verdict: 'verified',
    positions: 40,
    blocks: 10,
    logs: 40,
    proofs: [],
    sources: [],
  });
  expect(report.paths.forced).toBeGreaterThan(0);
  for (const [path, count] of Object.entries(report.paths)) {
    expect(count).toBe(history.commitments.filter((commitment) => commitment.path === path).length);
  }
  expect(progress.at(-1)).toEqual({ positions: 40, signedPositions: 40, blocks: 10, logs: 40 });
});

test('an empty history is verified', async () => {
  expect(await new History(makeMembers()).audit()).toMatchObject({ verdict: 'verified', positions: 0 });
});

describe('a replica that lies is named, and another one serves the rest', () => {
  const { blocks, qcs, logs } = history;
  const otherPayload = buildBlock(blocks[1], blocks[2].payload);
  const reordered = history.certifiedLog(2, 9, logs[2][8].entries.toReversed());
  const decision = (i, block, commit?) => (view) => view.decisions.splice(i, 1, decisionJson(block, commit));
  const log = (i, changed) => (view) => view.logs[2].splice(i, 1, logJson(changed));
  const commitment = (fields) => (view) => Object.assign(view.commitments[11], fields);
  const rechained = (doctor) => (view) => {
    doctor(view);
    view.commitments = rechain(view.commitments);
  };
  const forged = (qc) => ({ ...qc, certificate: qcs[0].certificate });

  const lies = [
    ['a changed order-batch', decision(1, otherPayload, qcs[2]), 'block 2 with a QC that does not commit it'],
    ['a changed order-batch with no commit QC', decision(1, otherPayload), 'block 3 that does not follow'],
    ['a dropped block', (view) => view.decisions.splice(2, 1), 'block 3 that does not follow'],
    [
      'a forged QC',
      decision(2, buildBlock({ ...blocks[2], qc: forged(qcs[1]) }, blocks[2].payload)),
      'QC is not valid',
    ],
    ['a forged commit QC', decision(1, blocks[1], forged(qcs[2])), 'does not commit it'],
    [
      'a commit QC from a later round than the next',
      decision(3, blocks[3], qcs[4]),
      'block 4 with a QC that',
    ],
    [
      'a reordered log',
      log(8, { ...reordered, certificate: logs[2][8].certificate }),
      'log 9 of replica 2 that is not certified',
    ],
    ['a dropped log', (view) => view.logs[2].splice(3, 1), 'log 4 of replica 2 that does not follow'],
    ["another author's log", log(0, logs[1][0]), 'log 1 of replica 2 that does not follow'],
    ['bytes that are no log', log(0, { ...logs[2][0], bytes: utf8('\0') }), 'ends too early'],
    ['JSON of another form', (view) => view.decisions.fill(null), 'decisions[0]: expected object'],
    ['a changed request', commitment({ requests: [toBase64(utf8('forged'))] }), 'another command', 12],
    ['a changed proposer', commitment({ proposer: 'f'.repeat(64) }), 'another command', 12],
    ['a changed result', commitment({ results: [''] }), 'does not follow', 12],
    ['a refusal made up and chained', rechained(commitment({ refused: [0] })), 'do not vouch', 12],
    ['a changed path, chained', rechained(commitment({ path: 'safe' })), 'do not vouch', 12],
    ['a changed time, chained', rechained(commitment({ timestamp: 1 })), 'do not vouch', 12],
    [
      'two swapped positions',
      (view) => Object.assign(view, { commitments: swapped(view.commitments, 17) }),
      'do not vouch',
      17,
    ],
  ];

  test.each(lies.map(([name, doctor, cause, position]) => ({ name, doctor, cause, position })))(
    '$name',
    async ({ doctor, cause, position }) => {
      const report = await history.audit(doctor);
      expect(report).toMatchObject({ verdict: 'verified', positions: 40 });
      expect(report.sources).toEqual([
        { replica: 0, kind: 'lied', detail: expect.stringContaining(cause), position },
      ]);
      expect((await history.audit(doctor, ALL)).verdict).toBe('incomplete');
    },
  );

  test('a history that it alone signed', async () => {
    const commitments = swapped(history.commitments, 17);
    const report = await history.audit((view) =>
      Object.assign(view, { commitments, signed: commitments, signers: [0] }),
    );
    expect(report).toMatchObject({
      verdict: 'verified',
      positions: 40,
      sources: [{ replica: 0, kind: 'lied' }],
    });
  });
});

describe('a replica that does not answer is named', () => {
  const flood = (response) => {
    const chunk = Buffer.alloc(2 ** 20, ' ');
    const more = (left) => left > 0 && response.write(chunk, (error) => error || more(left - 1));
    more(40);
  };
  test.each([
    ['stalls', () => {}, 'took over 1000 ms', 1000],
    ['stalls in mid-answer', (response) => response.write('{'), 'took over 1000 ms', 1000],
    ['hangs up', (response) => response.destroy(), 'gave no answer', 60_000],
    ['fails', (response) => response.writeHead(500).end(), 'status 500', 60_000],
    [
      'redirects',
      (response) => response.writeHead(302, { location: '/1/v1/logs/0' }).end(),
      'status 302',
      60_000,
    ],
    ['sends too much', flood, 'is over', 60_000],
  ])('when it %s', async (_, answer, cause, timeoutMs) => {
    const intercept = (path, response) => path.startsWith('/v1/logs/') && [answer(response)];
    const report = await history.audit((view) => Object.assign(view, { intercept }), [0], { timeoutMs });
    expect(report).toMatchObject({ verdict: 'verified', positions: 40 });
    expect(report.sources).toEqual([
      { replica: 0, kind: 'unavailable', detail: expect.stringContaining(cause) },
    ]);
  });
});

describe('a part does not pass for the whole', () => {
  const truncate = (view) => {
    view.signed = view.commitments = view.commitments.slice(0, 8);
    view.decisions.length = 2;
  };
  const refuse = (view) => Object.assign(view, { intercept: (_, response) => response.writeHead(503).end() });

  test.each([[[0]], [[0, 1, 2]]])('when replicas %j cut their history short', async (among) => {
    const report = await history.audit(truncate, among);
    expect(report).toMatchObject({ verdict: 'verified', positions: 40 });
    expect(report.sources.map(({ replica, kind }) => [replica, kind])).toEqual(
      among.map((i) => [i, 'behind']),
    );
  });

  test('when only such a replica answers', async () => {
    const report = await history.audit((view, replica) => (replica === 0 ? truncate : refuse)(view), ALL);
    expect(report).toMatchObject({
      verdict: 'incomplete',
      positions: 8,
      reason: expect.stringContaining('1 of 4'),
    });
  });

  test('when the last block served is certified and not committed', async () => {
    const report = await history.audit((view) => view.decisions.splice(4), ALL);
    expect(report).toMatchObject({ verdict: 'incomplete', positions: 12, signedPositions: 40, blocks: 3 });
    expect(report.reason).toContain('block 4');
  });
});

describe('when more than f replicas sign a doctored history', () => {
  const commitments = swapped(history.commitments, 17);
  const collude = (view) => Object.assign(view, { commitments, signed: commitments });
  const difference = {
    verdict: 'differs',
    position: 17,
    derived: { digest: history.commitments[16].digest },
    signed: { digest: history.commitments[17].digest },
  };

  test.each([[ALL], [[0, 1]], [[2, 3]]])(
    'the first position that differs is named, with %j serving it',
    async (among) => {
      const report = await history.audit(collude, among);
      expect(report).toMatchObject(difference);
      expect(Object.values(report.paths).reduce((a, b) => a + b)).toBe(report.positions);
    },
  );

  test('the command says so, and fails', async () => {
    const file = await history.clusterFile(ALL.map(() => collude(history.view())));
    const { status, stdout } = await runCli(['audit', '--cluster', file]);
    expect(status).toBe(1);
    expect(stdout).toMatch(
      new RegExp(`^Position 17 differs.*\n.*${difference.derived.digest}.*\n.*${difference.signed.digest}`),
    );
    expect((await runCli(['audit', '--cluster', file, '--replica', 4])).status).toBe(2);
  });

  test.each([
    ['an uncertified log', (log) => encodeOrderBatch([{ ...log, number: 2 }]), 'not certified'],
    [
      'a second log of one number',
      (log, own) => encodeOrderBatch([own.certifiedLog(0, 1, [...log.entries, ...log.entries])]),
      'certified too',
    ],
    ['no order-batch', () => utf8('noise'), 'holds no order-batch'],
  ])('a decided block that names %s ends the audit', async (_, payloadOf, cause) => {
    const own = new History(makeMembers());
    own.batch(Array(4).fill([own.command('a', 1)])).block(payloadOf(own.logs[0][0], own));
    const report = await own
      .batch(Array(4).fill([own.command('a', 2)]))
      .block()
      .audit();
    expect(report).toMatchObject({ verdict: 'broken', positions: 1, reason: expect.stringContaining(cause) });
  });
});
