// A command that a replica makes for a client with curl goes to all its peers at once.
import assert from 'node:assert/strict';
import { utf8 } from '../../sdk/protocol/bytes.js';
import { alone, Script } from './script.js';

const FORWARDER = 'server/mempool/forwarder.ts';
const GATEWAY = { sentToAll: true, forward: true };

const forward = (world, { body }, from = 3) => world.tell(from, 0, { type: 'mempool/forward', body }, 1);

export const rules = {
  'a receipt for curl takes at most 2.5 delays more than the answers for the SDK': {
    bug: [FORWARDER, "this.link.broadcast({ kind: 'forward', body: command.body });", ''],
    run() {
      const world = new Script();
      world.network.delayMs = () => 100;
      const delaysUntil = (isAnswered) => {
        const startMs = world.agenda.nowMs;
        world.until('an answer', isAnswered);
        const delays = (world.agenda.nowMs - startMs) / 100;
        world.run(2000);
        return delays;
      };
      world.submit(world.command('p', 1));
      const sdk = delaysUntil(() => world.machines.filter(({ position }) => position === 1).length > 1);
      for (let sequence = 2; sequence < 10; sequence++) {
        world.submit(world.command('p', sequence), [sequence % 4], GATEWAY);
        assert(delaysUntil(() => world.status(sequence % 4).receiptPosition === sequence) <= sdk + 2.5);
      }
    },
  },

  "forwarded commands fill only one connection's share of the backlog": {
    bug: [FORWARDER, '.submit(command, { connection,', '.submit(command, {'],
    run() {
      const world = alone({ limits: { backlogCommands: 16 } });
      for (let key = 0; key < 10; key++) forward(world, world.command(`p${key}`, 1));
      forward(world, world.command('other', 1), 2);
      assert.equal(world.status(0).backlog.commands, 5);
    },
  },

  'a peer may forward only so many commands a second': {
    bug: [FORWARDER, 'if (allowance.waitMs(context.nowMs) > 0) return;', ''],
    run() {
      const world = alone();
      // On slow links the lead is wide, and is not what holds the peer back.
      world.machines[0].replica.context.roundTrip.pings.add(100);
      for (let sequence = 1; sequence <= 400; sequence++)
        world.tell(3, 0, { type: 'mempool/forward', body: world.command('p', sequence).body }, 0);
      world.run(1);
      assert.equal(world.status(0).pending, 64);
    },
  },

  'a forwarded command counts once more for every 256 requests': {
    bug: [FORWARDER, 'Math.floor(command.requestCount / REQUESTS_A_COMMAND)', '0'],
    run() {
      const world = alone();
      world.machines[0].replica.context.roundTrip.pings.add(100);
      const requests = Array(4096).fill(new Uint8Array(0));
      for (let sequence = 1; sequence <= 10; sequence++)
        world.tell(3, 0, { type: 'mempool/forward', body: world.signed('p', sequence, requests).body }, 0);
      world.run(1);
      assert.equal(world.status(0).pending, 4);
    },
  },

  "only a few of a peer's forwarded commands are held back": {
    bug: [FORWARDER, '>= MAX_HELD_BACK', '>= Infinity'],
    run() {
      const world = alone();
      for (let sequence = 2; sequence < 40; sequence++) forward(world, world.command('p', sequence));
      assert.equal(world.status(0).pending, 16);
    },
  },

  'forwarded commands do not push a replica past its lead': {
    bug: [FORWARDER, 'this.lead.isUsedUpBy(', 'false && this.lead.isUsedUpBy('],
    run() {
      const world = alone({ cluster: { sealing: 'allowed' } });
      for (let sequence = 1; sequence < 60; sequence++) forward(world, world.sealed('p', sequence));
      assert.equal(world.status(0).backlog.commands, 5);
    },
  },

  'nor do plain ones that follow a sealed one, with which they would be logged': {
    bug: [FORWARDER, ' || this.hasSealedFrom(peer)', ''],
    run() {
      const world = alone({ cluster: { sealing: 'allowed' } });
      forward(world, world.sealed('p', 1));
      for (let sequence = 2; sequence < 60; sequence++) forward(world, world.command('p', sequence));
      assert.equal(world.status(0).backlog.commands, 5);
    },
  },

  'one lost forward does not leave the later ones to relay': {
    bug: [FORWARDER, '>= MAX_HELD_BACK', '>= 0'],
    run() {
      const world = new Script();
      world.network.delayMs = () => 10;
      world.order('warm-up');
      const commands = Array.from({ length: 30 }, (_, i) => world.command('gateway', i + 1));
      for (const command of commands) {
        world.network.drop = ({ type }) => type === 'mempool/forward' && command === commands[0];
        world.submit(command, [0], { sentToAll: true, forward: true });
        world.run(20);
      }
      world.commit(commands);
      const own = world
        .entriesOf(1)
        .filter(({ proposer, source }) => proposer === commands[0].proposer && !source);
      assert(own.length > 24);
    },
  },

  'a forwarded command must pass the checks of any other': {
    bug: [FORWARDER, ' || (rules.checkForm(command) ?? rules.checkSealing(command))', ''],
    run() {
      const world = alone({ cluster: { sealing: 'required' }, limits: { requestBytes: 1000 } });
      forward(world, world.signed('plain', 1, [utf8('a')]));
      forward(world, world.signed('large', 1, [new Uint8Array(1001)]));
      forward(world, { body: world.command('forged', 1).body.map((byte, at) => (at ? byte : byte ^ 1)) });
      assert.equal(world.status(0).pending, 0);
    },
  },

  'peers that take no forwarded command still get it by relay': {
    bug: ['server/mempool/mempool.ts', 'this.intake.relay(candidate);', ''],
    run() {
      const world = new Script();
      world.network.drop = ({ type }) => type === 'mempool/forward';
      const command = world.command('p', 1);
      world.submit(command, [0], GATEWAY);
      world.commit([command], 200);
    },
  },
};
