// Ordinary use that the right of way could mistake for an attack. Here the figure to watch is the commands a second.
import { setTimeout as sleep } from 'node:timers/promises';
import { signCommand } from '../../dist/server/crypto/ed25519.js';
import { commandsFrame, newKey, OWN_ADDRESS, openSocket, postCommands } from './clients.js';

export const HONEST_LOADS = {
  'honest-3-clients-at-150': (target) => steadily(target, { keys: 3, perSecond: 150 }),
  'honest-crowd-of-50-at-6': (target) => steadily(target, { keys: 50, perSecond: 6, from: OWN_ADDRESS }),
  'honest-16-connections-over-http': (target) => postCommands(target, 16, OWN_ADDRESS),
};

/** Each key sends to all replicas at its rate, whatever came of its last command. */
function steadily({ apis, id }, { keys, perSecond, from }) {
  Array.from({ length: keys }, async (_, index) => {
    const key = newKey();
    const sockets = await Promise.all(apis.map((api) => openSocket(api, key.publicKey, undefined, from)));
    const startMs = performance.now();
    for (let sequence = 1; ; sequence++) {
      const waitMs = startMs + (1000 * (sequence + index / keys)) / perSecond - performance.now();
      if (waitMs > 0) await sleep(waitMs);
      const frame = commandsFrame([signCommand(id, key, sequence, [Buffer.of(1)]).body]);
      for (const socket of sockets) socket.send(frame);
    }
  });
}
