// Serves the blocks of an epoch that is over. The last stored decision always has the QC that committed it.
import type { AnswerFromArchive } from '../engine.js';
import { GENESIS_QC, readDecision } from './block.js';
import { PAGE_BYTES } from './block-sync.js';
import { decodeHotStuffMessage, encodeHotStuffMessage, MAX_PAGE_BLOCKS } from './messages.js';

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
