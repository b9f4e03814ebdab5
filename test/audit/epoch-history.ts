// A real cluster with four epochs, in which all that can cross a cut does.
//
//   0  replicas 0 to 3, anchor, sealing off. A command is picked and parked.
//   1  replica 4 for 0, anchor-high, sealing allowed. An open and a stale command, and three refused switches.
//   2  sealing required. The parked command is released.
//   3  replicas 4 to 8, of which 4 reverses its logs.
import { join } from 'node:path';
import { fromBase64 } from '../../sdk/protocol/bytes.js';
import { decodeCommand, requestsOf } from '../../sdk/protocol/command.js';
import { readyStatement } from '../../sdk/protocol/epochs/plan.js';
import { decodeSwitch, encodeSwitch } from '../../sdk/protocol/epochs/switch.js';
import { Keyring } from '../../server/node/keyring.js';
import { makePlan } from '../../server/operator/epochs/make-plan.js';
import { Replica } from '../../server/replica/replica.js';
import { newKey, range, sign } from '../api/helpers.js';
import { sealFor } from '../storage/sealed-history.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch, epochsOf, QUICK } from '../support/epochs.js';

export const keyOf = (net, number) => new Keyring(join(net.folder(number), 'key.json')).keys[0];

/** A switch with every member's approval and ready, for a change that keeps the members. */
export function switchFor(net, epochs, change) {
  const file = makePlan(epochs, change);
  const keys = epochs.newest.numbers.map((number) => keyOf(net, number));
  for (const key of keys) file.approve(key);
  const readies = keys.map((key, place) => ({ place, signature: key.sign(readyStatement(file.epochId)) }));
  return encodeSwitch({ ...decodeSwitch(file.request), readies });
}

export async function clusterWithEpochs() {
  const proposer = newKey();
  // Until epoch 2 each replica logs another rival for the proposer's first slot, so that only its second is picked.
  let firsts = [];
  const createCore = (options, now) => {
    const { epoch, numbers } = options.cluster;
    const isWithheld = (entry) =>
      epoch < 2 && firsts.some(({ digest }, i) => digest === entry.digest && i !== numbers[options.self] % 4);
    const compose = (entries) =>
      epoch === 3 && numbers[options.self] === 4
        ? entries.toReversed()
        : entries.filter((entry) => !isWithheld(entry));
    return new Replica({ ...options, compose }, now);
  };
  const net = await startCluster({ settings: QUICK, strategy: 'anchor', sealing: 'off', createCore });
  const services = () => net.nodes.flatMap((node) => node?.service ?? []);
  const send = (commands) => {
    for (const service of services())
      for (const command of commands) void service.submit(command, { sentToAll: true });
  };
  /** Every replica logs them in one log. Returns their positions. */
  async function commit(...commands) {
    send(commands);
    const positions = () => commands.map(({ digest }) => services()[0].store.commitments.positionOf(digest));
    await until(() =>
      services().every(({ receiptPosition }) => positions().every((at) => at <= receiptPosition)),
    );
    return positions();
  }
  const plain = (text) => sign(net, newKey(), 1, text);
  const sealed = (epoch, text) => {
    const key = newKey();
    return sign(net, key, 1, ...sealFor(epoch, { proposer: key.publicKey, sequence: 1 }, [text]).pieces);
  };
  async function change(plan) {
    const { epochs } = await changeEpoch(net, plan);
    for (const leaver of plan.remove) await net.nodes[leaver].retirement;
    for (const leaver of plan.remove) await net.stop(leaver);
    return epochs;
  }

  try {
    const at = {};
    [at.first] = await commit(plain('first'));
    firsts = range(0, 3).map((i) => sign(net, proposer, 1, `rival ${i}`));
    for (const [i, service] of services().entries()) void service.submit(firsts[i], { sentToAll: true });
    const second = sign(net, proposer, 2, 'parked');
    send([second]);
    [at.afterParking] = await commit(plain('after the parked pick'));

    let epochs = await change({ remove: [0], add: 1, strategy: 'anchor-high', sealing: 'allowed' });
    const member = keyOf(net, 3);
    const byMember = (...requests) => {
      const last = services()[0].store.commitments.lastSequence(member.publicKey);
      return requests.map((request, i) => sign(net, member, last + 1 + i, request));
    };
    const [repeat] = requestsOf(decodeCommand(net.cluster.id, fromBase64(epochs.linkTo(1).switch)).body);
    [at.repeated, at.expired] = await commit(...byMember(repeat, switchFor(net, epochs, { validHours: -1 })));
    [at.open, at.stale, at.lookalike] = await commit(
      sealed(epochs.get(1), 'a bid'),
      sealed({ ...epochs.get(1), epoch: 0 }, 'a late bid'),
      plain(repeat),
    );
    const rivals = [{ sealing: 'required' }, { strategy: 'timestamp' }].map((terms) =>
      switchFor(net, epochs, terms),
    );
    [at.switch, at.rival] = await commit(...byMember(...rivals));
    [at.parked] = await commit(second);
    at.carried = at.parked - 1;

    epochs = await change({ remove: [1, 2, 3], add: 4 });
    const bidder = newKey();
    const bids = range(1, 4).map((sequence) =>
      sign(
        net,
        bidder,
        sequence,
        ...sealFor(epochs.newest, { proposer: bidder.publicKey, sequence }, [`bid ${sequence}`]).pieces,
      ),
    );
    at.last = (await commit(...bids)).at(-1);
    return { net, at, epochs: await epochsOf(net) };
  } catch (error) {
    await net.close();
    throw error;
  }
}
