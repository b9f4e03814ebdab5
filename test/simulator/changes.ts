// The operators of a simulated cluster: they make plans, start newcomers, and ask for the switch.
import { sha256, utf8 } from '../../sdk/protocol/bytes.js';
import {
  approvalStatement,
  EPOCH_PROTOCOL,
  epochIdOf,
  parsePlan,
  planBytes,
} from '../../sdk/protocol/epochs/plan.js';
import { encodeSwitch } from '../../sdk/protocol/epochs/switch.js';
import { Machine, START_US } from './machine.js';

const AGAIN_MS = 200;
const YEAR_US = 365 * 86_400e6;

/**
 * A plan that all members have approved, to follow the newest epoch. `remove` and `rekey` are machines' indexes, `add`
 * is a count, and the rest are terms. Newcomers are made, and not started.
 */
export function planChange(world, { remove = [], rekey = [], add = 0, limits, deadline, ...changed } = {}) {
  const follows = world.cluster;
  const added = Array.from({ length: add }, () => {
    const machine = new Machine(world, world.machines.length, world.newKey(world.machines.length));
    world.machines.push(machine);
    return machine;
  });
  const staying = follows.replicas.flatMap(({ key }) => {
    const index = world.indexOf(key);
    if (!rekey.includes(index)) return remove.includes(index) ? [] : [key];
    const next = world.newKey(index);
    for (const machine of world.machines) if (machine.index === index) machine.keys.push(next);
    return [next.publicKey];
  });
  const keys = [...staying, ...added.map((machine) => machine.keys[0].publicKey)];
  const { strategy, certificates, application, sealing, proposers } = follows;
  const terms = {
    ...{ strategy, certificates, application, sealing, proposers, ...changed },
    limits: { ...follows.limits, ...limits },
    replicas: keys.map((key) => ({ key, api: 'http://simulated', peer: 'wss://simulated' })),
  };
  const content = {
    previous: follows.epochId,
    nonce: sha256(utf8(`plan ${world.plans++}`)),
    deadline: deadline ?? START_US + YEAR_US,
    protocol: EPOCH_PROTOCOL,
    terms,
  };
  const plan = parsePlan(JSON.stringify(content));
  const [epochId, bytes] = [epochIdOf(plan), planBytes(plan)];
  const approvals = follows.replicas.map(({ key }, place) => ({
    place,
    signature: world.keyOf(key).sign(approvalStatement(epochId, bytes)),
  }));
  const change = { previous: follows.epochId, epochId, plan: bytes, approvals, readies: [] };
  const request = encodeSwitch(change);
  for (const machine of added) machine.joinsBy = request;
  return { follows, epochId, terms: plan.terms, change, request, added };
}

/** Posts the plan to `to`, or to all members, until its epoch is over. */
export function postPlan(world, plan, isApplied, to = undefined) {
  if (world.cluster !== plan.follows) return;
  for (const machine of to ?? world.members) machine.propose(plan.request, isApplied);
  world.agenda.after(AGAIN_MS, () => postPlan(world, plan, isApplied, to));
}

/** For scripts: posts a plan, starts its newcomers, and runs until a switch could be sent. */
export function prepareChange(world, change) {
  const plan = planChange(world, change);
  postPlan(world, plan, false);
  for (const machine of plan.added) machine.start();
  const knowsAll = ({ up, core }) => !up || core.plans.get(plan.epochId)?.areEnoughReady;
  world.until('the members of the plan are ready', () => world.members.every(knowsAll));
  return plan;
}

/** For scripts: asks for the switch, and runs until every honest member that is up has entered the epoch. */
export function applyChange(world, plan) {
  postPlan(world, plan, true);
  awaitEpoch(world, plan);
  return plan;
}

export function awaitEpoch(world, { epochId }) {
  const hasEntered = ({ up, honest, core }) => !up || !honest || core.tenure.epoch.epochId === epochId;
  world.until('the epoch begins', () => world.cluster.epochId === epochId && world.members.every(hasEntered));
}

export const changeEpoch = (world, change) => applyChange(world, prepareChange(world, change));
