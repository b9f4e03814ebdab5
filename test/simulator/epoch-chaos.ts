// Draws changes of epoch for a seeded run, and the troubles that are aimed at their cuts.
import { planChange, postPlan } from './changes.js';
import { haunt } from './haunt.js';
import { START_US } from './machine.js';
import { keyNamed } from './world.js';

const STRATEGIES = ['anchor', 'anchor-high', 'anchor-set', 'timestamp'];
const MOST_MEMBERS = 7;

const faultsOf = (members) => Math.floor((members - 1) / 3);
const isAmongF = ({ honest, willLoseDisk }) => !honest || willLoseDisk;

function drawMembers(world) {
  const { random } = world;
  const members = random.shuffled(
    world.cluster.replicas.map(({ key }) => world.machines[world.indexOf(key)]),
  );
  const indexes = members.map(({ index }) => index);
  // A new key must be ready, which one that is among the f may never be.
  const sound = members.filter((machine) => !isAmongF(machine)).map(({ index }) => index);
  const faulty = indexes.filter((index) => !sound.includes(index));
  const choices = [
    {},
    { add: 1 + random.below(3) },
    { remove: indexes.slice(0, 1 + random.below(3)) },
    { remove: indexes.slice(0, 1), add: 1 },
    { remove: faulty, add: faulty.length },
    { remove: indexes, add: 4 + random.below(2) },
    { rekey: sound.slice(0, random.next() < 0.7 ? 1 : undefined) },
  ];
  const { remove = [], add = 0, rekey } = choices[random.below(choices.length)];
  const staying = members.length - remove.length;
  const size = Math.min(Math.max(4, staying + add), MOST_MEMBERS);
  const stayingFaulty = faulty.filter((index) => !remove.includes(index)).length;
  if (stayingFaulty > faultsOf(size)) return drawMembers(world);
  return { members: { remove, rekey, add: size - staying }, faultsLeft: faultsOf(size) - stayingFaulty };
}

function drawTerms({ random, cluster, proposerNames }) {
  const pick = (list) => list[random.below(list.length)];
  const listed = () => proposerNames.filter((name) => name.startsWith('late') || random.next() < 0.8);
  const choices = [
    () => ({ strategy: pick(STRATEGIES) }),
    () => ({ sealing: pick(['allowed', 'required']) }),
    () => ({ limits: { requestBytes: cluster.limits.requestBytes > 700 ? 700 : 4096 } }),
    () => ({ limits: { backlogCommands: pick([4, 8, 4096]) } }),
    () => ({ proposers: cluster.proposers ? undefined : listed().map((name) => keyNamed(name).publicKey) }),
  ];
  const drawn = choices.filter(() => random.next() < 0.3).map((choose) => choose());
  return Object.assign({}, ...drawn, { limits: Object.assign({}, ...drawn.map(({ limits }) => limits)) });
}

/** What happens as a switch is sent, and as machines enter its epoch. */
function aimAtCut(world, isCalm) {
  const { random, agenda, network } = world;
  const hitAt = new Set();
  const troubles = [
    function crash() {
      for (const machine of world.machines.filter(() => random.next() < 0.6)) {
        machine.effectsLeft = random.below(200);
        machine.restartAfterMs = random.exponential(random.next() < 0.5 ? 2 : 300);
      }
    },
    function partition() {
      const few = random.shuffled(world.machines).slice(0, 1 + random.below(2));
      agenda.after(random.exponential(30), () => isCalm() || network.partition(few));
      agenda.after(100 + random.exponential(500), () => network.partition());
    },
    () => {},
  ];
  world.onSwitch = (epoch) => {
    if (hitAt.has(epoch)) return;
    hitAt.add(epoch);
    world.rush();
    if (!isCalm()) troubles[random.below(troubles.length)]();
  };
  world.onEntered = (machine) => {
    if (isCalm()) return;
    if (machine.losesDiskAtCut) {
      machine.losesDiskAtCut = false;
      agenda.after(random.exponential(15), () => {
        machine.loseDisk(machine.earlyBackup);
        machine.start({ recover: true });
      });
    } else if (random.next() < 0.15) {
      machine.effectsLeft = random.below(12);
      machine.restartAfterMs = random.exponential(20);
    }
  };
}

/**
 * Makes `count` changes, one after another. `makeFaulty` spends one of an epoch's f faults on a newcomer. Returns
 * whether they are all done.
 */
export function scheduleChanges(world, { count, withinMs, makeFaulty, isCalm, story }) {
  const { random, agenda } = world;
  const offer = (extra = {}) => {
    const { members, faultsLeft } = drawMembers(world);
    const change = { ...members, ...drawTerms(world), ...extra };
    const plan = planChange(world, change);
    story.push(
      JSON.stringify({ to: world.cluster.epoch + 1, ...change, proposers: change.proposers?.length }),
    );
    for (const machine of plan.added.slice(0, random.next() < 0.7 ? faultsLeft : 0))
      story.push(makeFaulty(machine));
    for (const machine of plan.added) {
      if (!machine.honest) haunt(machine);
      agenda.after(random.exponential(50), () => machine.start());
    }
    postPlan(world, plan, false, random.shuffled(world.members.filter((one) => !isAmongF(one))).slice(0, 1));
    agenda.after(random.exponential(100), () => postPlan(world, plan, true));
    return plan;
  };
  let plans = [];
  const next = () => {
    plans = [offer()];
    if (random.next() < 0.25) plans.push(offer());
    // It expires at about the time of its switch. Clocks that are wrong may see that much sooner, or never.
    if (random.next() < 0.2)
      plans.push(offer({ deadline: START_US + Math.round((agenda.nowMs + 400 * random.next()) * 1000) }));
  };
  world.onLink = ({ epoch, epochId }) => {
    for (const plan of plans.splice(0))
      if (plan.epochId !== epochId)
        for (const machine of plan.added) agenda.after(500, () => machine.retire());
    if (epoch < count) agenda.after(random.next() < 0.3 ? 0 : (random.next() * withinMs) / count / 2, next);
  };
  for (const machine of world.machines) if (!machine.honest) haunt(machine);
  aimAtCut(world, isCalm);
  agenda.after((random.next() * withinMs) / count / 2, next);
  return () => world.cluster.epoch === count;
}
