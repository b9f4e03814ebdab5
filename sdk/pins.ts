// The options `clusterId` and `epochId`. Whether a cluster file may be trusted is decided here alone.
import { ConnectError } from './errors.js';
import type { Hex } from './protocol/bytes.js';
import { hexField, parseDocument } from './protocol/documents.js';
import type { Epochs } from './protocol/epochs/epochs.js';
import type { ConnectOptions } from './types.js';

export interface Pins {
  clusterId: Hex | undefined;
  epochId: Hex | undefined;
}

export function readPins(options: ConnectOptions): Pins {
  const read = (name: keyof Pins): Hex | undefined =>
    options[name] === undefined
      ? undefined
      : parseDocument(hexField(32), JSON.stringify(options[name]), name);
  return { clusterId: read('clusterId'), epochId: read('epochId') };
}

/** Says why these epochs do not meet the pins, if they do not. Further links can mend only `wrong-epoch`. */
export function faultOfPins(
  { first, all, newest, lastRestart }: Epochs,
  { clusterId, epochId }: Pins,
): ConnectError | undefined {
  if (clusterId !== undefined && clusterId !== first.id)
    return new ConnectError('wrong-cluster', `expected cluster ${clusterId}, found ${first.id}`);
  const pinned = all.find((epoch) => epoch.epochId === epochId);
  const isMet = epochId === undefined || pinned !== undefined;
  // Anyone could add a restart to a true file.
  if (isMet && lastRestart && (pinned?.epoch ?? 0) < lastRestart.epoch) {
    return new ConnectError('wrong-epoch', `epoch ${lastRestart.epoch} is a restart, which needs a pin`, {
      remedy: 'Get its epochId from the operators.',
    });
  }
  if (isMet) return undefined;
  return new ConnectError(
    'wrong-epoch',
    `the links in reach do not lead to epoch ${epochId}; they end at epoch ${newest.epoch}, whose id is ${newest.epochId}`,
    { remedy: 'Check the pin, and connect with a newer cluster file or the URL of a present member.' },
  );
}
