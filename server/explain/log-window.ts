// The stretch of each replica's certified logs in which the commands picked at some heights can be.
import { decodeLog, type Log } from '../mempool/log.js';
import type { ChainCursor } from '../mempool/mempool.js';
import type { EpochRecords } from '../storage/records.js';

/** A replica leaves out what was picked before it sealed a log, so a late entry is never far behind. */
const LATER_LOGS = 16;
const LATER_BYTES = 64 * 1024;

export interface AuthorLogs {
  /** From the oldest that had an open entry before the first height, to the last agreed at the last height. */
  agreed: Log[];
  /** The number of the last log that was agreed before the first height. */
  agreedBefore: number;
  /** False if `agreed` was cut short. */
  complete: boolean;
  later(): Log[];
}

const FRESH: ChainCursor = { agreed: 0, oldestOpen: 1, stampUs: 0 };

export function readLogWindow(
  store: EpochRecords,
  replicas: number,
  heights: { first: number; last: number },
  maxBytes: number,
): AuthorLogs[] {
  const before = store.rule.lastCursors(heights.first - 1)?.cursors;
  const after = store.rule.lastCursors(heights.last)?.cursors;
  return Array.from({ length: replicas }, (_, author) => {
    const read = (from: number, count: number, bytes: number): Log[] =>
      store.logs.page(author, from, Math.max(0, count), bytes).map((log) => decodeLog(log.bytes, replicas));
    const { oldestOpen, agreed: agreedBefore } = before?.[author] ?? FRESH;
    const last = after?.[author]?.agreed ?? 0;
    const count = last - oldestOpen + 1;
    const agreed = read(oldestOpen, count, maxBytes / replicas);
    const later = (): Log[] => read(last + 1, LATER_LOGS, LATER_BYTES);
    return { agreed, agreedBefore, complete: agreed.length >= count, later };
  });
}
