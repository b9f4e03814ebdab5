import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { History } from '../audit/history.js';
import { makeMembers } from '../crypto/members.js';

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

const BATCHES = 600;
const COMMANDS_A_BATCH = 250;

test("an audit's memory grows neither with the history nor with its proposers", async () => {
  const history = new History(makeMembers());
  for (let batch = 0; batch < BATCHES; batch++) {
    // The first proposer comes back at the end, long after it has left the audit's memory.
    const sequence = batch === BATCHES - 1 ? 2 : 1;
    const commands = Array.from({ length: COMMANDS_A_BATCH }, (_, i) =>
      history.command(`${batch % (BATCHES - 1)}/${i}`, sequence),
    );
    history.batch([commands, commands, commands, commands]);
  }
  const usedBytes = [];
  const onProgress = ({ blocks }) => {
    if (blocks % 20 !== 0) return;
    collectGarbage();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    usedBytes[blocks / 20 - 1] = heapUsed + arrayBuffers;
  };
  const report = await history.block().audit(undefined, [], { onProgress, pageItems: 40 });
  expect(report).toMatchObject({ verdict: 'verified', positions: BATCHES * COMMANDS_A_BATCH, proofs: [] });
  // The thirds are 50,000 commands each, so 50 bytes kept for each command would show as 5 MB.
  const growthBytes = Math.max(...usedBytes.slice(20)) - Math.max(...usedBytes.slice(0, 10));
  expect(growthBytes).toBeLessThan(4e6);
}, 600_000);
