// The stored blocks, as they are used without a running engine.
import { faultsTolerated } from '../../../sdk/protocol/cluster.js';
import type { AnswerFromArchive, Portability } from '../engine.js';
import { decisionOf, GENESIS_QC, readDecision } from './block.js';
import { PAGE_BYTES } from './block-sync.js';
import { leaderMemory } from './leaders.js';
import { decodeHotStuffMessage, encodeHotStuffMessage, MAX_PAGE_BLOCKS } from './messages.js';

export const portability: Portability = {
  recalled: (replicas) => leaderMemory(faultsTolerated(replicas)) + 1,
  bare: (decision, replicas) => decisionOf(readDecision(decision, replicas).block, undefined),
};

/** For an epoch that is over, whose last stored decision always has the QC that committed it. */
export const answerFromArchive: AnswerFromArchive = (bytes, store, replicas) => {
  const message = decodeHotStuffMessage(bytes, replicas);
  if (message.kind !== 'fetch-blocks') return undefined;
  const decided = store
    .decisions(message.fromHeight, MAX_PAGE_BLOCKS, PAGE_BYTES)
    .map((decision) => readDecision(decision, replicas));
  const last = decided.at(-1);
  const blocks = decided.map(({ block }) => block);
  const anchor = last?.commit ?? blocks.pop()?.qc ?? GENESIS_QC;
  const progress = { qc: anchor, tc: undefined, commit: undefined };
  return encodeHotStuffMessage({ kind: 'blocks', page: { blocks, anchor, wanted: undefined }, progress });
};
