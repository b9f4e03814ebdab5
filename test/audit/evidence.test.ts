import { describe, expect, test } from 'vitest';
import { toBase64 } from '../../sdk/protocol/bytes.js';
import { CERTIFICATE_KINDS } from '../../sdk/protocol/cluster.js';
import { checkpointStatement } from '../../sdk/protocol/commitment.js';
import { voteStatement } from '../../server/consensus/hotstuff/block.js';
import { logStatement } from '../../server/mempool/log.js';
import { makeMembers } from '../crypto/members.js';
import { History } from './history.js';

const [A, B] = ['a', 'b'].map((digit) => digit.repeat(64));

describe.each(CERTIFICATE_KINDS)('with %s certificates, a served conflict', (certificates) => {
  const members = makeMembers(certificates);
  const kinds = {
    // The log's author is replica 1, and the accused only voted for both.
    log: (id, subject, digest) => logStatement(id, { author: 1, number: subject, digest }),
    vote: (id, round, block) => voteStatement(id, { round, height: 1, block, parentRound: 0, parent: A }),
    checkpoint: (id, first, root) => checkpointStatement(id, { first, count: 1, root }),
  };
  const signed = (kind, { id = members.cluster.id, subject = 5, content = A, signer = 3, layout = kind }) => {
    const statement = kinds[layout](id, subject, content);
    const signature =
      kind === 'checkpoint' ? members.keys[signer].sign(statement) : members.schemes[signer].share(statement);
    return { statement: toBase64(statement), signature: toBase64(signature) };
  };
  const serve = (kind, first, second) => {
    const conflict = { kind, replica: 3, first: signed(kind, first), second: signed(kind, second) };
    return new History(members).audit((view) => view.conflicts.push(conflict), [1, 2]);
  };

  test.each(Object.keys(kinds))('of %ss is proof against the signer, reported once', async (kind) => {
    expect(await serve(kind, {}, { content: B })).toMatchObject({
      proofs: [{ kind: `conflicting-${kind}s`, replica: 3 }],
      sources: [],
    });
  });

  test.each(Object.keys(kinds))(
    'of %ss that do not conflict counts against whoever served it',
    async (kind) => {
      const layout = kind === 'vote' ? 'log' : 'vote';
      for (const [first, second] of [
        [{}, {}],
        [{}, { content: B, subject: 6 }],
        [{}, { content: B, signer: 2 }],
        [{ signer: 2 }, { content: B }],
        [{}, { id: B }],
        [{ id: B }, { id: B, content: B }],
        [{ layout }, { layout, content: B }],
      ]) {
        const sources = [1, 2].map((replica) => ({ replica, kind: 'lied' }));
        expect(await serve(kind, first, second)).toMatchObject({ proofs: [], sources });
      }
    },
  );
});

describe("a chain's sequence", () => {
  /** Replicas 0 to 2 log commands 1 to 5 at once. Replica 3 then has these logs, where "2r" is a rival. */
  async function proofsFor(logs) {
    const history = new History(makeMembers());
    const command = (name) => history.command('p', Number.parseInt(name, 10), name.slice(1));
    const all = [...'12345'].map(command);
    history.batch([all, all, all, []]);
    for (const log of logs) history.batch([[], [], [], log.split(' ').map(command)]);
    const report = await history
      .batch(Array(4).fill([history.command('q', 1)]))
      .block()
      .audit();
    expect(report.verdict).toBe('verified');
    return report.proofs;
  }

  test.each([
    ['in order', ['1 2', '3 4 5']],
    ['that passes over taken slots', ['2', '5']],
    ['that adds rivals of slots it filled', ['1 2 3 1r', '2r']],
    ['that adds a rival between two skips', ['2', '5', '2r']],
  ])('%s proves nothing', async (_, logs) => {
    expect(await proofsFor(logs)).toEqual([]);
  });

  test.each([
    ['in one log', ['1 3 2'], { log: 1, sequence: 3 }, { log: 1, sequence: 2 }],
    ['long after the slot was taken', ['3', '4', '5', '1'], { log: 1, sequence: 3 }, { log: 4, sequence: 1 }],
    ['with a rival as the first entry', ['1', '3 5', '4r'], { log: 2, sequence: 5 }, { log: 3, sequence: 4 }],
  ])('that goes back %s is proof', async (_, logs, first, second) => {
    expect(await proofsFor(logs)).toMatchObject([{ kind: 'out-of-sequence', replica: 3, first, second }]);
  });
});

test('a replica that reverses different proposers is suspected, and nothing is proven', async () => {
  const history = new History(makeMembers());
  for (let sequence = 1; sequence <= 10; sequence++) {
    const [a, b, c, d] = [...'abcd'].map((name) => history.command(name, sequence));
    history.batch([[a, b, c, d], sequence === 1 ? [b, a, c, d] : [a, b, c, d], [d, c, b, a], [a, b, c, d]]);
  }
  expect(await history.block().audit()).toMatchObject({
    verdict: 'verified',
    proofs: [],
    suspicion: [
      { replica: 0, pairs: 39, reversed: 1, standsOut: false },
      { replica: 1, pairs: 39, reversed: 1, standsOut: false },
      { replica: 2, pairs: 39, reversed: 30, standsOut: true },
      { replica: 3, pairs: 39, reversed: 1, standsOut: false },
    ],
  });
});
