// How a faulty replica in a real cluster sends its own commands: through the others' APIs, like any client.

import { toBase64, toHex } from '../../sdk/protocol/bytes.js';
import { type Command, requestsOf, signatureOf } from '../../sdk/protocol/command.js';
import { routeUrl } from '../../sdk/protocol/route-url.js';
import type { Identity } from '../context/context.js';
import type { SendCommand } from './faulty.js';

/** For each replica. Past it a command is not sent, and gets there by relay instead. */
const MAX_IN_FLIGHT = 64;
const TIMEOUT_MS = 5000;

/** Resolves with the answer's status. */
export async function postCommand(api: string, command: Command, timeoutMs = TIMEOUT_MS): Promise<number> {
  const response = await fetch(routeUrl(api, '/v1/commands?wait=false'), {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({
      proposer: command.proposer,
      sequence: command.sequence,
      requests: requestsOf(command.body).map((request) => toBase64(request)),
      signature: toHex(signatureOf(command)),
    }),
    redirect: 'error',
    signal: AbortSignal.timeout(timeoutMs),
  });
  await response.arrayBuffer();
  return response.status;
}

export function sendOverHttp({ cluster, self }: Identity): SendCommand {
  const others = cluster.replicas.flatMap(({ api }, replica) =>
    replica === self ? [] : { api, inFlight: 0 },
  );
  return (command) => {
    for (const other of others) {
      if (other.inFlight >= MAX_IN_FLIGHT) continue;
      other.inFlight++;
      // A failure only loses the attacker a race.
      const done = (): void => void other.inFlight--;
      postCommand(other.api, command).then(done, done);
    }
  };
}
