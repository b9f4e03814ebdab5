// What is checked before a replica touches its database.
import type { Member, Terms } from '../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { Application } from '../execution/application.js';
import { loadApplication } from '../execution/load-application.js';
import { hostOf, isLoopback } from './addresses.js';
import { exposure } from './files.js';
import type { Settings } from './settings.js';

/** The cluster file can name a built-in application. Only the operator can name a file to run. */
export async function findApplication(settings: Settings, cluster: Terms): Promise<Application> {
  if (settings.application) return loadApplication(settings.application, '.');
  const missing = new PhalanxError(
    'wrong-application',
    `the cluster runs the application "${cluster.application}", which is not built in`,
    { remedy: 'Name its file with --app, or as "application" in settings.json.' },
  );
  if (cluster.application.includes('.')) throw missing;
  return loadApplication(cluster.application, '.').catch(() => Promise.reject(missing));
}

export function startupWarnings({ key, database, api, peers }: Settings, member: Member): string[] {
  const warnings = [key, database, api.tlsKeyFile].flatMap((path) => (path && exposure(path)) || []);
  if (isLoopback(peers.host) && !isLoopback(hostOf(member.peer))) {
    warnings.push(
      `peers will dial ${member.peer}, and this replica listens on ${peers.host} only; set peers.host`,
    );
  }
  // An https address may well be a proxy on this machine.
  if (isLoopback(api.host) && !isLoopback(hostOf(member.api)) && new URL(member.api).protocol === 'http:') {
    warnings.push(
      `clients will call ${member.api}, and this replica listens on ${api.host} only; set api.host`,
    );
  }
  return warnings;
}
