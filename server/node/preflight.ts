// What is checked before a replica touches its database.
import type { Member } from '../../sdk/protocol/cluster.js';
import { hostOf, isLoopback } from './addresses.js';
import { exposure } from './files.js';
import type { Settings } from './settings.js';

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
