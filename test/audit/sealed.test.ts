import { describe, expect, test } from 'vitest';
import { sha256, toBase64, toHex, utf8 } from '../../sdk/protocol/bytes.js';
import { clusterId } from '../../sdk/protocol/cluster.js';
import { encodeRecord } from '../../sdk/protocol/sealing/record.js';
import { makeMembers } from '../crypto/members.js';
import { FORGERIES } from '../sealing/envelopes.js';
import { sealFor } from '../storage/sealed-history.js';
import { runCli } from '../support/cli.js';
import { History, rechain } from './history.js';

const ALL = [0, 1, 2, 3];
const base64 = (text) => toBase64(utf8(text));
const NOTHING = { requests: [], results: [], refused: [] };
const REFUSED = { results: [base64('sealed-only')], refused: [0] };

/** Each step is a plain command's fields, or the `verdict` that is signed for an envelope, with its `forgery`. */
function historyOf(sealing, steps) {
  const members = makeMembers();
  const terms = { ...members.cluster, format: 2, sealing };
  const cluster = { ...terms, id: clusterId(terms) };
  const history = Object.assign(new History({ ...members, cluster }), { seeds: [] });
  const commands = steps.map(({ verdict, forgery, asPlain, ...fields }, i) => {
    const slot = { proposer: sha256(utf8('sender')), sequence: i + 1 };
    if (!verdict && !asPlain)
      return history.commandOf(slot, [utf8('bid')], { requests: [base64('bid')], ...fields });
    const { seed, pieces } = sealFor(cluster, slot, ['bid'], forgery);
    history.seeds[i + 1] = seed;
    const envelope = pieces.map((piece) => toBase64(piece));
    if (asPlain) return history.commandOf(slot, pieces, { requests: envelope });
    const content =
      verdict === 'open'
        ? { requests: [base64('bid')], sealed: { verdict, seed: toHex(seed), envelope } }
        : { ...NOTHING, sealed: { verdict, envelope } };
    return history.commandOf(slot, pieces, content);
  });
  return history.batch(Array(4).fill(commands)).block();
}

const OPEN = { verdict: 'open' };
const history = historyOf('allowed', [
  { results: [base64('void')], refused: [0] },
  OPEN,
  { verdict: 'void', forgery: 'bad boxes' },
  { verdict: 'void', forgery: 'a cut header' },
  { verdict: 'stale', forgery: 'another epoch' },
  ...Array(5).fill(OPEN),
]);
const COUNTS = { open: 6, void: 2, stale: 1, refusedPlain: 0 };

test('an honest history is verified, and its verdicts are counted', async () => {
  expect(await history.audit()).toMatchObject({
    verdict: 'verified',
    positions: 10,
    sealing: COUNTS,
    sources: [],
  });
  expect(await historyOf('required', [OPEN, REFUSED]).audit()).toMatchObject({
    verdict: 'verified',
    sealing: { open: 1, refusedPlain: 1 },
  });
});

test('where sealing is off, an envelope is a plain request', async () => {
  expect(await historyOf('off', [{ asPlain: true }]).audit()).toMatchObject({
    verdict: 'verified',
    sources: [],
  });
});

describe('a replica that lies of a sealed command is named, and nothing is counted twice', () => {
  const change = (position, fields) => (view) => {
    const commitment = view.commitments[position - 1];
    Object.assign(commitment, fields(commitment));
  };
  const chained = (doctor) => (view) => {
    doctor(view);
    view.commitments = rechain(view.commitments);
  };
  const asRecorded = ({ sealed }) => ({
    sealed: undefined,
    requests: sealed.envelope,
    results: [toBase64(encodeRecord({ verdict: 'void' }).subarray(9))],
    refused: [0],
  });
  const asVoid = ({ sealed }) => ({ ...NOTHING, sealed: { verdict: 'void', envelope: sealed.envelope } });
  const plainAsVoid = ({ requests }) => asVoid({ sealed: { envelope: requests } });
  const otherSeed = ({ sealed }) => ({ sealed: { ...sealed, seed: 'f'.repeat(64) } });

  test.each([
    ['another request', 2, () => ({ requests: [base64('ask')] }), 'other content'],
    ['no request', 2, () => ({ requests: [] }), 'other content'],
    ['a request for a void command', 3, () => ({ requests: [base64('bid')] }), 'other content'],
    ['a result for a void command', 3, () => ({ results: [base64('done')] }), 'other content'],
    ['the envelope as its requests', 3, asRecorded, 'other content'],
    ['a plain refusal as a verdict', 1, plainAsVoid, 'a plain command as sealed'],
    ['void for an open command', 2, asVoid, 'do not vouch'],
    ['another seed', 2, otherSeed, 'do not vouch'],
  ])('it shows %s', async (_, position, fields, cause) => {
    const report = await history.audit(chained(change(position, fields)), [0], {
      seeds: new Map([[2, history.seeds[2]]]),
    });
    expect(report).toMatchObject({
      verdict: 'verified',
      sealing: COUNTS,
      seeds: [{ finding: 'not-void' }],
      sources: [{ replica: 0, kind: 'lied', position, detail: expect.stringContaining(cause) }],
    });
  });
});

describe('when more than f replicas sign a wrong verdict', () => {
  const expectMisjudged = async (sealing, step, cause) =>
    expect(await historyOf(sealing, [OPEN, step, OPEN]).audit()).toMatchObject({
      verdict: 'misjudged',
      position: 2,
      positions: 1,
      reason: expect.stringContaining(cause),
      sealing: { open: 1, void: 0, stale: 0, refusedPlain: 0 },
      sources: [],
    });

  // With bad boxes or checks the seed still decrypts the text, so only the whole judgement finds them.
  test.each(Object.keys(FORGERIES))('open for %s', (forgery) =>
    expectMisjudged('allowed', { verdict: 'open', forgery }, 'the verdict open'),
  );

  test.each([
    ['stale for a good envelope', 'allowed', { verdict: 'stale' }, 'of the right epoch'],
    ['stale for a cut one', 'allowed', { verdict: 'stale', forgery: 'a cut header' }, 'void on its face'],
    ['void for a stale one', 'allowed', { verdict: 'void', forgery: 'another epoch' }, 'stale on its face'],
    ['none for an envelope', 'allowed', { asPlain: true }, 'run as a plain one'],
    ['a result for a plain command', 'required', {}, 'sealing is required'],
    ['another refusal of it', 'required', { refused: [0] }, 'sealing is required'],
  ])('%s', (_, sealing, step, cause) => expectMisjudged(sealing, step, cause));

  test('void for a good envelope stands until its sender shows the seed', async () => {
    const wronged = historyOf('allowed', [
      OPEN,
      { verdict: 'void', forgery: 'bad boxes' },
      { verdict: 'void' },
    ]);
    const file = await wronged.clusterFile(ALL.map(() => wronged.view()));
    const audit = (...seeds) =>
      runCli(['audit', '--cluster', file, ...seeds.flatMap((seed) => ['--seed', seed])]);
    const seed = (position, of = position) => `${position}=${toHex(wronged.seeds[of])}`;

    const unrefuted = await audit(seed(1), seed(2), seed(3, 1), seed(9, 1));
    expect(unrefuted.status).toBe(0);
    expect(unrefuted.stdout).toMatch(
      /^Verified.*1 was not needed.*2 does not open.*3 does not open.*9 was not tried.*Sealing\n +open +1 .*void +2 /s,
    );
    const refuted = await audit(seed(3).toUpperCase());
    expect(refuted.status).toBe(1);
    expect(refuted.stdout).toMatch(/^Position 3 is misjudged: .* void .*position 3 opens the envelope/s);
    for (const bad of [['3=abc'], [seed(0, 1)], [seed(3), seed(3, 1)]])
      expect(await audit(...bad)).toMatchObject({ status: 2, stderr: expect.stringContaining('--seed') });
  });
});
