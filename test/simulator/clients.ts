// The clients of a simulated run, good and bad.

import assert from 'node:assert/strict';
import { utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { decodeCommand, requestsOf } from '../../sdk/protocol/command.js';
import { hasEnvelope } from '../../sdk/protocol/sealing/envelope.js';
import { signCommand } from '../../server/crypto/ed25519.js';
import { FORGERIES } from '../sealing/envelopes.js';
import { fitsTerms } from './checker.js';
import { keyNamed } from './world.js';

const RETRY_MS = 1500;

/**
 * Schedules a workload over the next `durationMs`. Returns the commands whose slots must be taken in the end.
 * `world.rush()` then brings more, at once.
 */
export function scheduleClients(world, durationMs, { hasChanges = false } = {}) {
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
  const insist = (name, sent) => {
    if (checker.isCommitted(sent)) return;
    const { cluster } = world;
    // As the SDK does, it fills the slot of a command that the terms now refuse.
    const isRefused =
      !fitsTerms(cluster, sent) || (cluster.sealing === 'required' && !hasEnvelope(sent.body));
    const command = isRefused ? world.command(name, sent.sequence, 'filler') : sent;
    sendTo(machines, command);
    agenda.after(RETRY_MS, () => insist(name, command));
  };
  // Commands come in bursts, so that they meet in logs and order-batches.
  const bursts = Array.from({ length: 2 + random.below(6) }, () => random.next() * durationMs);
  let sometime = (action) =>
    agenda.after(bursts[random.below(bursts.length)] + random.exponential(10), action);
  const some = (count) => random.shuffled(machines.filter(({ retired }) => !retired)).slice(0, count);
  const make = (name, sequence, short = `${name} ${sequence}`) => {
    // Smaller limits refuse it.
    const text =
      hasChanges && world.cluster.limits.requestBytes > 900 && random.next() < 0.1
        ? short.padEnd(900)
        : short;
    return world.cluster.sealing !== undefined && random.next() < 0.5
      ? world.sealed(name, sequence, { text })
      : world.command(name, sequence, text);
  };

  const kinds = {
    /** Sends everything to everyone until it commits, as the SDK does. */
    diligent(name) {
      let sequence = 0;
      for (let left = 3 + random.below(10); left > 0; left--) {
        sometime(() => {
          const command = make(name, ++sequence);
          due.push(command);
          insist(name, command);
        });
      }
    },
    /** Reaches one or two replicas, once, and not in sequence. */
    careless(name) {
      for (let sequence = 1 + random.below(5); sequence > 0; sequence--) {
        const command = make(name, sequence);
        sometime(() => sendTo(some(1 + random.below(2)), command));
      }
    },
    rivals(name) {
      for (let sequence = 1 + random.below(3); sequence > 0; sequence--) {
        sometime(() => {
          for (const machine of machines) sendTo([machine], make(name, sequence, `rival ${random.below(3)}`));
        });
      }
    },
    /** Its second command is in every log while the rivals for its first are not, so the rule may park it. */
    overtaker(name) {
      sometime(() => {
        for (const machine of machines) machine.submit(make(name, 1, `rival ${machine.index}`));
        sendTo(machines, make(name, 2));
      });
    },
    /** Uses one replica's gateway. */
    curl(name) {
      const [machine] = some(1);
      let sequence = 0;
      for (let left = 1 + random.below(5); left > 0; left--)
        sometime(() => machine.submit(make(name, ++sequence), undefined, { sentToAll: true, forward: true }));
    },
    gap(name) {
      for (let sequence = 2; sequence < 8; sequence++) sometime(() => sendTo(machines, make(name, sequence)));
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
  const againstSealing = {
    forger(name) {
      const names = Object.keys(FORGERIES).filter((forgery) => forgery !== 'too many requests');
      let sequence = 0;
      for (let left = 1 + random.below(4); left > 0; left--) {
        const { faults, replicas } = world;
        const seats = world.cluster.replicas;
        const everyone = random.shuffled([...seats.keys()]);
        const faulty = everyone.filter((place) => !machines[world.indexOf(seats[place].key)].honest);
        const count = [1, faults, faults + 1, replicas][random.below(4)];
        const places = faulty.length > 0 && random.next() < 0.3 ? faulty : everyone.slice(0, count);
        const forgery = names[random.below(random.next() < 0.5 ? 3 : names.length)];
        sometime(() => {
          // There may be fewer members by now.
          const wronged = [...new Set(places.map((place) => place % world.replicas))];
          const command = world.sealed(name, ++sequence, { forgery, places: wronged });
          due.push(command);
          insist(name, command);
        });
      }
    },
    /** Has the envelope of a command that never commits, and sends it as its own to get it opened. */
    copier(name) {
      const command = world.signed(name, 1, requestsOf(world.sealed(`victim of ${name}`, 1).body));
      checker.secrecy.expect(command.digest, world.cluster.epoch, 'void');
      due.push(command);
      sometime(() => insist(name, command));
    },
  };
  const hire = (cast, prefix) => {
    const all = { ...kinds, ...(world.cluster.sealing !== undefined && againstSealing) };
    const chosen = [...cast, ...Object.keys(all).filter(() => random.next() < 0.6)];
    for (const [index, kind] of chosen.entries()) all[kind](`${prefix} ${index}`);
  };
  const prefixes = ['client', 'rush 1', 'rush 2', 'rush 3', 'late'];
  world.proposerNames = prefixes.flatMap((prefix) =>
    Array.from({ length: prefix === 'late' ? 64 : 12 }, (_, index) => `${prefix} ${index}`),
  );
  hire(['diligent', 'diligent'], prefixes[0]);
  let rushes = 0;
  world.rush = () => {
    const meanMs = [5, 20, 80][random.below(3)];
    sometime = (action) => agenda.after(random.exponential(meanMs), action);
    hire(['diligent'], prefixes[++rushes]);
  };
  return due;
}
