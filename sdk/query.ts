// Asks every replica a read-only question, and takes the answer that f+1 of them sign.
import { randomBytes } from '@noble/hashes/utils.js';
import { runPoll } from './poll.js';
import { equalBytes, toHex } from './protocol/bytes.js';
import { answerStatement, encodeClientFrame, type FrameOf, NONCE_BYTES } from './protocol/frames.js';
import type { Result } from './protocol/results.js';
import { GRACE_MS, type Replicas } from './replicas.js';
import { verifierOf } from './signatures.js';

const ANSWER_WAIT_MS = 2000;

/** Resolves to undefined if the answers will not match, or not soon. */
export function askReplicas(
  replicas: Replicas,
  request: Uint8Array,
  timeoutMs: number,
  signal: AbortSignal | undefined,
): Promise<Result | undefined> {
  const query: FrameOf<'query'> = {
    kind: 'query',
    id: replicas.newId(),
    nonce: toHex(randomBytes(NONCE_BYTES)),
    leastPosition: replicas.provenPosition,
    request,
  };
  const heard = new Set<number>();
  const results: Result[] = [];
  let weighed = 0;

  /** Whether this answer is validly signed, and the (f+1)-th of its kind. */
  async function completes(replica: number, { result, signature }: FrameOf<'answer'>): Promise<boolean> {
    const verifier = verifierOf(replicas.cluster.replicas[replica]?.key);
    if (!(await verifier.verify(answerStatement(replicas.clusterId, query, result), signature))) return false;
    results.push(result);
    const same = results.filter(
      ({ refused, value }) => refused === result.refused && equalBytes(value, result.value),
    );
    return same.length > replicas.faults;
  }

  return runPoll<Result>(replicas, signal, {
    start(control) {
      replicas.broadcast(encodeClientFrame(query));
      control.giveUpIn(Math.min(ANSWER_WAIT_MS, timeoutMs));
    },
    async received({ replica }, frame, control) {
      if ((frame.kind !== 'answer' && frame.kind !== 'declined') || frame.id !== query.id) return;
      if (heard.has(replica)) return;
      heard.add(replica);
      if (frame.kind === 'answer' && (await completes(replica, frame))) control.finish(frame.result);
      if (++weighed >= replicas.links.filter((link) => link.isUp).length) control.finish(undefined);
      else if (weighed === replicas.quorum) control.giveUpIn(GRACE_MS);
    },
  });
}
