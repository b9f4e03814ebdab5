// Peer messages as objects, for filters, checkers and faulty replicas.

import { decodeHotStuffMessage, encodeHotStuffMessage } from '../../server/consensus/hotstuff/messages.js';
import { decodeEpochMessage, encodeEpochMessage, epochOf } from '../../server/epochs/messages.js';
import {
  decodeCheckpointMessage,
  encodeCheckpointMessage,
} from '../../server/execution/checkpoint-messages.js';
import { decodeMempoolMessage, encodeMempoolMessage } from '../../server/mempool/messages.js';
import {
  ABOUT_EPOCHS,
  ABOUT_SNAPSHOTS,
  CHANNELS,
  decodeReplicaMessage,
  encodeReplicaMessage,
  onChannel,
} from '../../server/replica/messages.js';
import { decodeSealingMessage, encodeSealingMessage } from '../../server/sealing/messages.js';
import { decodeSnapshotMessage, encodeSnapshotMessage } from '../../server/snapshots/messages.js';

export const CODECS = {
  replica: [decodeReplicaMessage, encodeReplicaMessage],
  mempool: [decodeMempoolMessage, encodeMempoolMessage],
  engine: [decodeHotStuffMessage, encodeHotStuffMessage],
  sealing: [decodeSealingMessage, encodeSealingMessage],
  checkpoints: [decodeCheckpointMessage, encodeCheckpointMessage],
};

const parsed = new WeakMap();

/** The decoded message with a `type` such as "mempool/vote", or of type "unknown". */
export function read(bytes, replicas) {
  if (!parsed.has(bytes)) {
    const channel = CHANNELS[bytes[0]];
    try {
      const message = CODECS[channel][0](bytes.subarray(1), replicas);
      parsed.set(bytes, { ...message, type: `${channel}/${message.kind}` });
    } catch {
      parsed.set(bytes, { type: 'unknown' });
    }
  }
  return parsed.get(bytes);
}

const ABOUT = {
  [ABOUT_EPOCHS]: ['epochs', decodeEpochMessage],
  [ABOUT_SNAPSHOTS]: ['snapshots', decodeSnapshotMessage],
};

const parsedWhole = new WeakMap();

/** The same for a message as it is on the wire, with its `epoch`, or with a type such as "epochs/link". */
export function readWhole(bytes, epochs) {
  if (parsedWhole.has(bytes)) return parsedWhole.get(bytes);
  let message;
  try {
    const [epoch, inner] = epochOf(bytes);
    const [channel, decodeAbout] = ABOUT[bytes[0]] ?? [];
    const about = decodeAbout?.(bytes);
    message = about
      ? { ...about, type: `${channel}/${about.kind}` }
      : Object.assign(read(inner, epochs.get(epoch).replicas.length), { epoch });
  } catch {
    message = { type: 'unknown' };
  }
  parsedWhole.set(bytes, message);
  return message;
}

export function write(message) {
  const [channel, kind] = message.type.split('/');
  if (channel === 'epochs') return encodeEpochMessage({ ...message, kind });
  if (channel === 'snapshots') return encodeSnapshotMessage({ ...message, kind });
  return onChannel(channel, CODECS[channel][1]({ ...message, kind }));
}
