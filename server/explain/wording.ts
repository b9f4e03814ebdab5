// Phrases that the command line and the explorer share. It runs in browsers too.
import type { Logged, PositionExplanation } from './schema.js';

/** A stamp against the trusted timestamp. A faulty replica's may be off by any amount. */
export function offsetInWords(stampUs: number, { pick, timestamp }: PositionExplanation): string {
  const ms = (stampUs - (pick?.low ?? timestamp)) / 1000;
  const size = Math.abs(ms);
  return `${ms < 0 ? '-' : '+'}${size < 10_000 ? `${size.toFixed(2)} ms` : `${(size / 1000).toFixed(0)} s`}`;
}

export const placeInWords = ({ log, index, entries }: Logged): string =>
  `log ${log}, entry ${index + 1} of ${entries}`;

export function notesInWords({ relayedFrom, carried, counted }: Logged): string {
  const relay = relayedFrom === null ? [] : [`relayed from replica ${relayedFrom}`];
  return [
    ...relay,
    ...(carried ? ['carried over the cut'] : []),
    ...(counted ? [] : ['agreed after the pick']),
  ].join(', ');
}

/** Heights start again in each epoch. */
export const heightInWords = ({ height, epoch, pickedInEpoch }: PositionExplanation): string =>
  `height ${height}${epoch > 0 ? ` of epoch ${pickedInEpoch}` : ''}`;

export const absenceInWords = ({ searchedAll, pruned }: PositionExplanation): string =>
  pruned ? 'its logs are pruned' : searchedAll ? 'not logged before the pick' : 'not in the logs searched';

export function commandInWords(command: { digest: string; position: number | null }, self: string): string {
  if (command.digest === self) return 'this command';
  return command.position === null
    ? `${command.digest.slice(0, 12)}, not committed`
    : `position ${command.position}`;
}

/** Empty unless the pick was forced past other commands. `anchor-high` chose by their highs, so it shows those. */
export function blockersInWords(explanation: PositionExplanation): string {
  const { pick, digest, strategy } = explanation;
  if (!pick?.forced?.blockerCount) return '';
  const highOf = ({ high }: { high?: number }): string =>
    strategy === 'anchor-high' && high !== undefined ? offsetInWords(high, explanation) : '';
  const { blockers, blockerCount } = pick.forced;
  const names = blockers.map(
    (blocker) => commandInWords(blocker, digest) + (highOf(blocker) && ` (high ${highOf(blocker)})`),
  );
  if (blockerCount > names.length) names.push(`${blockerCount - names.length} more`);
  return `Blocked by ${names.join('; ')}.${highOf(pick) && ` Its own high is ${highOf(pick)}.`}`;
}
