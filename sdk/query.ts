// Asks every replica a read-only question, and takes the answer that f+1 of them sign.
import { randomBytes } from '@noble/hashes/utils.js';
import type { Link } from './link.js';
import { runPoll } from './poll.js';
import { equalBytes, toHex } from './protocol/bytes.js';
import { encodeClientFrame, type FrameOf, NONCE_BYTES } from './protocol/frames.js';
import type { Result } from './protocol/results.js';
import { answerStatement } from './protocol/statements.js';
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
  const frame = encodeClientFrame(query);
  const asked = new Set<Link>();
  const heard = new Set<Link>();
  const weighed = new Set<Link>();
  const results = new Map<Link, Result>();

  /** Whether this answer is validly signed, and the (f+1)-th of its kind from the members of one epoch. */
  async function completes(link: Link, { result, signature }: FrameOf<'answer'>): Promise<boolean> {
    const statement = answerStatement(replicas.clusterId, query, result);
    if (!(await verifierOf(link.key).verify(statement, signature))) return false;
    results.set(link, result);
    const same = replicas.links.filter((member) => {
      const theirs = results.get(member);
      return theirs?.refused === result.refused && equalBytes(theirs.value, result.value);
    });
    return same.length > replicas.faults;
  }

  function askMembers(): void {
    for (const link of replicas.links) {
      if (!asked.has(link)) link.send(frame);
      asked.add(link);
    }
  }

  return runPoll<Result>(replicas, signal, {
    start(control) {
      askMembers();
      control.giveUpIn(Math.min(ANSWER_WAIT_MS, timeoutMs));
    },
    changed: askMembers,
    async received(link, answer, control) {
      if ((answer.kind !== 'answer' && answer.kind !== 'declined') || answer.id !== query.id) return;
      if (heard.has(link)) return;
      heard.add(link);
      if (answer.kind === 'answer' && (await completes(link, answer))) control.finish(answer.result);
      const count = replicas.countMembers(weighed.add(link));
      if (count >= replicas.links.filter((member) => member.isUp).length) control.finish(undefined);
      else if (count >= replicas.quorum) control.giveUpIn(GRACE_MS);
    },
  });
}
