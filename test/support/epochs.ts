// Changes the epoch of a cluster from `startCluster`, which should have the setting tuning.listenSeconds at 0.
//
//   const { added, epochs } = await changeEpoch(net, { remove: [3], add: 1, sealing: 'required' });
//
// `add` is a count, and the rest is as in makePlan. Newcomers get the next indexes in `net.nodes` and `net.urls`,
// which are their numbers too. `prepareEpoch` does all but the switch, which its `apply` does.
import { join } from 'node:path';
import { fetchLinks } from '../../sdk/fetch-links.js';
import { addressesAt, LOOPBACK } from '../../server/node/addresses.js';
import { createJsonFile, PRIVATE_FILE, readEpochs } from '../../server/node/files.js';
import { Keyring } from '../../server/node/keyring.js';
import { generateKey, writeKeyFile } from '../../server/node/keys.js';
import { makePlan } from '../../server/operator/epochs/make-plan.js';
import { freePort, until } from './basics.js';

export const QUICK = { tuning: { listenSeconds: 0 } };

export async function epochsOf(net) {
  const epochs = readEpochs(net.clusterFile);
  await fetchLinks(epochs, 5000, net.urls);
  return epochs;
}

export async function prepareEpoch(net, { add = 0, settings = QUICK, ...change } = {}) {
  const epochs = await epochsOf(net);
  const added = [];
  const members = [];
  while (added.length < add) {
    const [key, addresses] = [generateKey(), addressesAt(LOOPBACK, await freePort(1))];
    const folder = net.folder(net.urls.length);
    writeKeyFile(join(folder, 'key.json'), key);
    createJsonFile(join(folder, 'settings.json'), { cluster: '../cluster.json', ...settings }, PRIVATE_FILE);
    added.push(net.urls.push(addresses.api) - 1);
    members.push({ key: key.publicKey, ...addresses });
  }
  const file = makePlan(epochs, { ...change, add: members });
  for (const number of epochs.newest.numbers)
    file.approve(new Keyring(join(net.folder(number), 'key.json')).keys[0]);
  const post = async (apply) => {
    const running = epochs.newest.numbers.filter((number) => net.nodes[number]);
    for (const number of running)
      await fetch(`${net.urls[number]}/v1/plans?apply=${apply}`, { method: 'POST', body: file.request });
  };
  await post(false);
  for (const number of added) {
    createJsonFile(join(net.folder(number), 'plan.json'), file, PRIVATE_FILE);
    await net.start(number);
  }
  /** Resolves once every running member is in the new epoch. Those that left keep running until they are stopped. */
  async function apply() {
    await post(true);
    const staying = [...epochs.newest.numbers.filter((number) => !change.remove?.includes(number)), ...added];
    await until(() =>
      staying.every(
        (number) => !net.nodes[number] || net.nodes[number].service.cluster.epochId === file.epochId,
      ),
    );
    return { added, epochs: await epochsOf(net) };
  }
  return { file, added, apply };
}

export const changeEpoch = async (net, change) => (await prepareEpoch(net, change)).apply();
