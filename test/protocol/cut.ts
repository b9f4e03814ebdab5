// Tools for scripts about a change of epoch.
import { ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { checkpointStatement } from '../../sdk/protocol/commitment.js';
import { readyStatement } from '../../sdk/protocol/epochs/plan.js';
import { encodeSwitch } from '../../sdk/protocol/epochs/switch.js';
import { GENESIS_QC } from '../../server/consensus/hotstuff/block.js';
import { encodeOrderBatch } from '../../server/consensus/order-batch.js';
import { signCommand } from '../../server/crypto/ed25519.js';
import { awaitEpoch, postPlan } from '../simulator/changes.js';
import { entryFor } from './script.js';

/**
 * Runs until the honest members have executed the cut, and keeps them there: no signature of it gets through. The
 * function that it returns lets them go on. From the cut on, the old epoch's messages that `alsoDrop` picks are lost.
 */
export function holdAtCut(world, plan, alsoDrop = () => false) {
  let isCut = false;
  const isDropped = (message) => isCut && message.epoch === plan.follows.epoch && alsoDrop(message);
  world.network.drop = (message) => message.type.startsWith('checkpoints/') || isDropped(message);
  postPlan(world, plan, true);
  world.until('the cut', () => world.members.every(({ honest, core }) => !honest || core.status().isCut));
  isCut = true;
  return () => {
    world.network.drop = isDropped;
    awaitEpoch(world, plan);
  };
}

export const isOfLogging = ({ type }) => type === 'mempool/pre-order';

export const epochOfCommand = (world, { digest }) =>
  world.epochs.at(world.checker.positions.get(digest)).epoch;

/** A puppet's switch, with the readies of the plan's members at these places. */
export function switchOf(world, member, plan, places = [...plan.terms.replicas.keys()]) {
  const readies = places.map((place) => ({
    place,
    signature: world.keyOf(plan.terms.replicas[place].key).sign(readyStatement(plan.epochId)),
  }));
  return signCommand(world.cluster.id, world.keys[member], 1, [encodeSwitch({ ...plan.change, readies })]);
}

/** Has replica 0 execute an epoch's first order-batch, of one log from each puppet, and gives it the receipt. */
export function decideFirst(world, commandsOf) {
  const logs = world.puppets.toReversed().map((author) => {
    const commands = commandsOf(author);
    const entries = commands.map((command) => entryFor(command));
    const log = world.certifiedLog(author, entries, { number: 1, previous: ZERO_HASH });
    world.tell(1, 0, { type: 'mempool/logs', author, logs: [log] });
    world.tell(1, 0, { type: 'mempool/bodies', author, bodies: commands.map(({ body }) => body) });
    return log;
  });
  const block = world.block(1, GENESIS_QC, encodeOrderBatch(logs.toReversed()));
  const blocks = [block, world.block(2, world.qc(block))];
  const anchor = world.qc(blocks[1]);
  world.tell(1, 0, { type: 'engine/blocks', page: { blocks, anchor }, progress: { qc: anchor } });
  const { store, position } = world.machines[0];
  const checkpoint = store.checkpoints.covering(position);
  const signature = world.keys[1].sign(checkpointStatement(world.cluster.id, checkpoint));
  world.tell(1, 0, {
    type: 'checkpoints/signed',
    checkpoint: { ...checkpoint, signatures: [{ replica: 1, signature }] },
  });
}
