// A child of measure-attacks.js. It is told one attack, and keeps it up until it is ended, or for a minute.
import { once } from 'node:events';
import { pino } from 'pino';
import { loadSettings } from '../../dist/server/node/load-settings.js';
import { startNode } from '../../dist/server/node/node.js';
import { Replica } from '../../dist/server/replica/replica.js';
import { CLIENT_ATTACKS } from './clients.js';
import { HONEST_LOADS } from './honest.js';
import { PEER_ATTACKS } from './peers.js';

setTimeout(() => process.exit(), 60_000);
process.on('disconnect', () => process.exit());
const [{ name, folder, ...target }] = await once(process, 'message');
if (name in HONEST_LOADS) HONEST_LOADS[name]({ ...target, shared: {} });
else if (name in CLIENT_ATTACKS) {
  const shared = {};
  // Any quorum has one of these two.
  for (const api of target.apis.slice(0, 2)) CLIENT_ATTACKS[name]({ ...target, api, shared });
} else {
  let key;
  const { mesh, service } = await startNode({
    settings: loadSettings(folder, [], {}).settings,
    logger: pino({ level: 'silent' }),
    createCore(options, now) {
      ({ key } = options);
      return new Replica(options, now);
    },
  });
  PEER_ATTACKS[name]({ ...target, mesh, service, key });
}
process.send('attacking');
