// The clients of a simulated run, good and bad.
import assert from 'node:assert/strict';
import { utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import { signCommand } from '../../server/crypto/ed25519.js';
import { keyNamed } from './world.js';

const RETRY_MS = 1500;

/** Schedules a workload over the next `durationMs`. Returns the commands whose slots must be taken in the end. */
export function scheduleClients(world, durationMs) {
  const { random, agenda, machines, checker } = world;
  const due = [];
  const sendTo = (targets, command, answered) => {
    const origin = { sentToAll: targets.length === machines.length, connection: command.proposer };
    for (const machine of targets) {
      agenda.after(random.exponential(4), () =>
        machine.submit(command, (answer) => answered?.(answer, machine), origin, 'apply'),
      );
    }
  };
  const insist = (targets, command) => {
    if (checker.isCommitted(command)) return;
    sendTo(targets, command);
    agenda.after(RETRY_MS, () => insist(targets, command));
  };
  // Commands come in bursts, so that they meet in logs and order-batches.
  const bursts = Array.from({ length: 2 + random.below(6) }, () => random.next() * durationMs);
  const sometime = (action) =>
    agenda.after(bursts[random.below(bursts.length)] + random.exponential(10), action);
  const some = (count) => random.shuffled(machines).slice(0, count);

  const kinds = {
    /** Sends everything to everyone until it commits, as the SDK does. */
    diligent(name) {
      let sequence = 0;
      for (let left = 3 + random.below(10); left > 0; left--) {
        sometime(() => {
          const command = world.command(name, ++sequence);
          due.push(command);
          insist(machines, command);
        });
      }
    },
    /** Reaches one or two replicas, once, and not in sequence. */
    careless(name) {
      for (let sequence = 1 + random.below(5); sequence > 0; sequence--) {
        const command = world.command(name, sequence);
        sometime(() => sendTo(some(1 + random.below(2)), command));
      }
    },
    rivals(name) {
      for (let sequence = 1 + random.below(3); sequence > 0; sequence--) {
        sometime(() => {
          for (const machine of machines)
            sendTo([machine], world.command(name, sequence, `rival ${random.below(3)}`));
        });
      }
    },
    gap(name) {
      for (let sequence = 2; sequence < 8; sequence++)
        sometime(() => sendTo(machines, world.command(name, sequence)));
    },
    replayer(name) {
      const command = world.command(name, 1);
      for (let left = 4; left > 0; left--)
        agenda.after(random.next() * durationMs, () => sendTo(machines, command));
    },
    foreigner(name) {
      const { body } = signCommand(ZERO_HASH, keyNamed(name), 1, [utf8('for another cluster')]);
      const refused = (answer, machine) => assert(!machine.honest || answer.status === 'refused');
      sometime(() => sendTo(machines, decodeCommand(world.cluster.id, body), refused));
    },
  };
  const cast = ['diligent', 'diligent', ...Object.keys(kinds).filter(() => random.next() < 0.6)];
  for (const [index, kind] of cast.entries()) kinds[kind](`${kind} ${index}`);
  return due;
}
