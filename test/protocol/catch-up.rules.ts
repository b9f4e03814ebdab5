import assert from 'node:assert/strict';
import { GENESIS_QC } from '../../server/consensus/hotstuff/block.js';
import { encodeOrderBatch } from '../../server/consensus/order-batch.js';
import { Receipts } from '../../server/replica/receipts.js';
import { alone, entryFor, Script } from './script.js';

export const rules = {
  'a replica that caught up serves whole receipts, and orders batch by batch': {
    bug: ['server/replica/replica.ts', 'checkpoints.advance();', ''],
    run() {
      const world = new Script();
      world.machines[0].crash();
      world.order('p', 150);
      world.machines[0].start();
      world.until('it catches up', () => world.status(0).receiptPosition === 150);
      const receipts = [0, 1].map((index) => new Receipts(world.epochs, world.machines[index].store).at(7));
      assert.equal(receipts[0].signatures.length, 2);
      assert.deepEqual(receipts[0].checkpoint, receipts[1].checkpoint);
    },
  },

  'fetched blocks count only under a valid certificate': {
    bug: ['server/consensus/hotstuff/hotstuff.ts', ' && standing.isValid(page.anchor)', ''],
    run() {
      const world = alone();
      const first = world.block(1, GENESIS_QC);
      const second = world.block(2, world.qc(first));
      const page = (blocks, anchor) => ({
        type: 'engine/blocks',
        page: { blocks, anchor },
        progress: { qc: GENESIS_QC },
      });
      world.tell(3, 0, page([first, second], world.qc(second, [2, 3])));
      world.tell(3, 0, page([world.block(1, GENESIS_QC, encodeOrderBatch([])), second], world.qc(second)));
      assert.equal(world.status(0).decidedHeight, 0);
      world.tell(3, 0, page([first, second], world.qc(second)));
      assert.equal(world.status(0).decidedHeight, 1);
    },
  },

  'fetched logs count only under a valid certificate': {
    bug: ['server/mempool/certified-logs.ts', ' || !this.isValid(log)', ''],
    run() {
      const world = alone();
      const [real, other] = ['p', 'q'].map((name) =>
        world.certifiedLog(3, [entryFor(world.command(name, 1))]),
      );
      world.tell(3, 0, {
        type: 'mempool/logs',
        author: 3,
        logs: [{ ...other, certificate: real.certificate }],
      });
      assert.equal(world.status(0).logs[3], 0);
    },
  },
};
