import assert from 'node:assert/strict';
import { utf8 } from '../../sdk/protocol/bytes.js';
import { encodeResults } from '../../sdk/protocol/results.js';
import { GENESIS_QC } from '../../server/consensus/hotstuff/block.js';
import { encodeOrderBatch } from '../../server/consensus/order-batch.js';
import { HEARTBEAT_MS } from '../../server/replica/replica.js';
import { alone, entryFor, Script } from './script.js';

const DIVERGENCE = 'server/execution/divergence.ts';
const answering = (text) => ({ run: () => encodeResults([{ refused: false, value: utf8(text) }]) });

/** Counts its commands in the replica's own transaction, and answers with the count. */
const counter = ({ store }) => ({
  run() {
    const count = (store.meta.get('count')?.[0] ?? 0) + 1;
    store.meta.set('count', Buffer.of(count));
    return answering(`${count}`).run();
  },
});

export const rules = {
  'a crash at any point repeats no request and skips none': {
    bug: [
      'server/execution/commitment-chain.ts',
      'const resultsHash = hashResults(results);',
      "const resultsHash = hashResults(results); this.store.database.exec('COMMIT; BEGIN');",
    ],
    run() {
      for (let effects = 0; effects < 90; effects++) {
        const world = new Script({ createRunner: counter });
        Object.assign(world.machines[0], { effectsLeft: effects, restartAfterMs: 1 });
        world.order('p', 3);
        world.until('it is back', () => world.machines[0].position === 3);
        assert.equal(world.machines[0].store.meta.get('count')[0], 3);
      }
    },
  },

  'open commands and parked picks survive a restart': {
    bug: ['server/execution/executor.ts', 'store.rule.park(parked);', ''],
    run() {
      const world = alone();
      const [first, second] = [1, 2].map((sequence) => world.command('p', sequence));
      const logs = [1, 2, 3].map((author) =>
        world.certifiedLog(author, author === 3 ? [entryFor(second)] : [entryFor(second), entryFor(first)]),
      );
      logs.push(world.certifiedLog(3, [entryFor(first)], { number: 2, previous: logs[2].digest }));
      for (const log of logs) world.tell(1, 0, { type: 'mempool/logs', author: log.author, logs: [log] });
      world.tell(1, 0, { type: 'mempool/bodies', author: 3, bodies: [first.body, second.body] });
      const blocks = [world.block(1, GENESIS_QC, encodeOrderBatch(logs.slice(0, 3)))];
      blocks.push(world.block(2, world.qc(blocks[0]), encodeOrderBatch([logs[3]])));
      blocks.push(world.block(3, world.qc(blocks[1])));
      const decide = (count) => {
        const anchor = world.qc(blocks[count]);
        world.tell(1, 0, {
          type: 'engine/blocks',
          page: { blocks: blocks.slice(0, count + 1), anchor },
          progress: { qc: anchor },
        });
      };
      decide(1);
      world.run(HEARTBEAT_MS);
      world.machines[0].restart();
      assert.deepEqual([world.status(0).position, world.status(0).open], [0, 1]);
      decide(2);
      assert.deepEqual(
        world.checker.order.map(({ digest }) => digest),
        [first.digest, second.digest],
      );
    },
  },

  'a storage error stops the replica, and answers nothing': {
    bug: [
      'server/replica/loop.ts',
      'this.host.failed(explainStorageError(error, this.store.database.name));',
      '',
    ],
    run() {
      const world = alone();
      const [machine] = world.machines;
      machine.mayHalt = true;
      machine.store.database.pragma('max_page_count = 1');
      const answers = world.submit(world.command('p', 1, 'x'.repeat(100_000)), [0]);
      world.run(10);
      assert.deepEqual([machine.halted?.code, answers], ['disk-full', []]);
    },
  },

  'a replica whose results differ from f+1 others stops, and stops nobody else': {
    bug: [DIVERGENCE, 'if (this.dissent.size <= context.faults) return;', 'return;'],
    run() {
      const world = new Script({ createRunner: ({ index }) => answering(index === 2 ? 'odd' : 'even') });
      Object.assign(world.machines[2], { honest: false, mayHalt: true });
      world.order('p', 2);
      assert.equal(world.machines[2].halted?.code, 'diverged');
    },
  },

  'a replica whose execution waits on a slow peer goes on logging': {
    bug: ['server/replica/replica.ts', 'UNEXECUTED_LAG_HEIGHTS = 512', 'UNEXECUTED_LAG_HEIGHTS = 16'],
    run() {
      const world = new Script();
      world.network.drop = ({ type }, _from, to) => type === 'mempool/bodies' && to === 0;
      world.submit(world.command('withheld', 1), [1]);
      for (let sequence = 1; sequence <= 30; sequence++) {
        world.run(20);
        world.submit(world.command('p', sequence));
      }
      world.run(100);
      assert.deepEqual([world.status(0).position < 2, world.status(1).position], [true, 31]);
      assert.equal(world.entriesOf(0).length, 30);
    },
  },
};
