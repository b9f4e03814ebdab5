import type { Client } from '../../sdk/index.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { type Load, serialOf } from './load.js';
import type { Target } from './target.js';

/**
 * Reads the verified order back, and demands each answered request exactly once. The chain's last value covers
 * every digest, so replicas that share it hold the same requests. Returns the last position.
 */
export async function checkEachOnce(
  target: Pick<Target, 'running' | 'position' | 'chainAt'>,
  clients: readonly Client[],
  load: Pick<Load, 'sent' | 'failed'>,
  from: number,
): Promise<number> {
  const fail = (message: string): never => {
    throw new PhalanxError('bench-failed', message);
  };
  const last = Math.max(...(await Promise.all(target.running.map((replica) => target.position(replica)))));
  const ours = new Set(clients.map(({ proposer }) => proposer));
  const seen = new Uint8Array(load.sent);
  let chain: string | undefined;
  for await (const commitment of last >= from ? (clients[0]?.subscribe({ from }) ?? []) : []) {
    for (const request of ours.has(commitment.proposer) ? commitment.requests : []) {
      const serial = serialOf(request);
      if (seen[serial] !== 0) fail(`request ${serial} is in the order twice, or was never sent`);
      seen[serial] = 1;
    }
    chain = commitment.chain;
    if (commitment.position === last) break;
  }
  const lost = seen.findIndex((count, serial) => count === 0 && !load.failed.has(serial));
  if (lost >= 0) fail(`request ${lost} was answered, and is not in the order`);
  for (const replica of chain ? target.running : []) {
    if ((await target.chainAt(replica, last)) !== chain)
      fail(`replica ${replica} has another order at position ${last}`);
  }
  return last;
}
