import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { verifyReceipt } from '../../sdk/index.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import { slotStatement } from '../../sdk/protocol/statements.js';
import { clientOf, frontsOf, numbered, replicaKey } from './fronts.js';
import { historyOf, net, sequencesIn, submitAll, withoutCommands } from './submitting.js';

describe('one lying replica', () => {
  const spoil = (bytes) => bytes.map((byte) => byte ^ 1);
  const lies = {
    'claims a next sequence far ahead': {
      toClient: (frame) => ({ ...frame, nextSequence: 1e9, highestSequence: 1e9 }),
    },
    'claims that the key is new': {
      toClient: (frame) => ({ ...frame, nextSequence: 1, highestSequence: 0 }),
    },
    'reports commitments far ahead': {
      toClient: (frame) => ({
        ...frame,
        replies: frame.replies?.map((reply) => ({ ...reply, sequence: 1e9 })),
      }),
    },
    'says nothing': { toClient: () => undefined },
    'sends garbage': { toClient: (frame) => [frame, Uint8Array.of(2, 255)] },
    'forges its signature': {
      toClient: (frame) => ({ ...frame, signature: frame.signature && spoil(frame.signature) }),
    },
    'changes its replies and repeats them': {
      toClient(frame) {
        const changed = {
          ...frame,
          replies: frame.replies?.map((reply) => ({ ...reply, bytes: spoil(reply.bytes) })),
        };
        return frame.replies ? [changed, changed] : frame;
      },
    },
    'refuses everything': {
      toReplica(frame, answer) {
        for (const sequence of sequencesIn(frame))
          answer({ kind: 'refused', sequence, code: 'bad-signature', detail: 'no' });
        return withoutCommands(frame);
      },
    },
    'signs that every slot is taken': {
      toReplica(frame, answer) {
        for (const command of (frame.bodies ?? []).map((body) => decodeCommand(net.cluster.id, body))) {
          const digest = 'ab'.repeat(32);
          const signature = replicaKey(net, 0).sign(slotStatement(net.cluster.id, command, digest));
          for (const _ of [1, 2])
            answer({ kind: 'taken', sequence: command.sequence, digest, signature, nextSequence: 1e9 });
        }
        return withoutCommands(frame);
      },
    },
  };

  test.each(Object.keys(lies))('%s, and neither changes nor stops anything', async (name) => {
    const key = randomBytes(32);
    await (await clientOf(net, { key })).submit('earlier');
    const through = await frontsOf(net);
    Object.assign(through.fronts[0], lies[name]);
    const client = await clientOf(through, { key, requestsPerCommand: 2 });
    for (const { receipt } of await submitAll(client, numbered(6))) verifyReceipt(receipt, net.cluster);
    expect(await historyOf(client)).toEqual(['earlier', ...numbered(6)]);
  });

  test('a command that reaches one honest replica commits', async () => {
    const through = await frontsOf(net);
    for (const front of through.fronts.slice(1)) front.toReplica = withoutCommands;
    const client = await clientOf(through);
    await client.submit('narrow');
    expect(await historyOf(client)).toEqual(['narrow']);
  });
});
