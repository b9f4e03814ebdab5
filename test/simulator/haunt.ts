// What a faulty replica can do about epochs, as a member, as a learner, and long after it has left. It sends on old
// votes and signatures as if they were of another epoch, and lies about links, plans and handed-over commands.
import { encodeEpochMessage, epochOf, inEpoch } from '../../server/epochs/messages.js';

const KEPT = 300;
const EVERY_MS = 15;
const MESSAGES = 600;

export function haunt(machine) {
  const { random, agenda, network } = machine.world;
  const pick = (list) => list[random.below(list.length)];
  const heard = [];
  const bodies = [];
  machine.overhear = (bytes) => {
    heard[heard.length < KEPT ? heard.length : random.below(KEPT)] = bytes;
    const message = machine.read(bytes);
    if (bodies.length < KEPT) bodies.push(...(message.bodies ?? []));
  };
  const anyEpoch = () => Math.max(0, machine.world.cluster.epoch - random.below(2));
  const lies = [
    () => {
      const plans = machine.core.plans.all.map(({ epochId, change }) => ({
        epochId,
        isApplied: true,
        readies: change.approvals,
      }));
      return { kind: 'outlook', outlook: { newest: pick([anyEpoch(), 2 ** 32 - 1]), decidedIn: 99, plans } };
    },
    () => {
      const link = machine.core.epochs.linkTo(1);
      const epoch = anyEpoch() + 1;
      return { kind: 'link', epoch, json: Buffer.from(JSON.stringify({ ...link, epoch })) };
    },
    () => ({ kind: 'handover', bodies: random.shuffled(bodies).slice(0, 8) }),
    () => ({
      kind: 'settled',
      digests: [...machine.world.checker.promised.keys()].slice(-256).map(({ digest }) => digest),
    }),
  ];
  const forge = () =>
    random.next() < 0.15 ? encodeEpochMessage(pick(lies)()) : inEpoch(anyEpoch(), epochOf(pick(heard))[1]);
  let left = MESSAGES;
  const act = () => {
    if (machine.up && heard.length > 0 && machine.peers.size > 0) {
      network.send(machine, pick([...machine.peers.values()]), forge());
      left--;
    }
    if (left > 0) agenda.after(random.exponential(EVERY_MS), act);
  };
  act();
}
