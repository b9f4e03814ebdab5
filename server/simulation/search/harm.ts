// What an order is worth to the attacker. It only steers the search: `measure` counts what is reported.
import type { Hex } from '../../../sdk/protocol/bytes.js';
import type { Picked } from '../../ordering/types.js';
import type { Trace } from '../log-model.js';

/** Jumps are rare, so near misses count a little, and lead the search towards them. */
const NEAR_MISS_WORTH = 0.25;
const JUMP_WORTH_BESIDE_RACES = 0.01;
/** How far back a victim is looked for. Without a limit, one command that never leaves makes this quadratic. */
const MAX_LOOK_BACK = 256;

/** Values the races won if the trace has any, and otherwise the jumps over other proposers' commands. */
export function harmIn({ honestLogs, races }: Trace): (order: readonly Picked[]) => number {
  // A command's index is its place in the first honest log. By the end of a run, every honest log has them all.
  const [commands = [], ...otherLogs] = honestLogs;
  const indexes = new Map(commands.map(({ digest }, index) => [digest, index]));
  const indexOf = (digest: Hex): number => indexes.get(digest) as number;
  const otherPlaces = otherLogs.map((log) => {
    const places = new Int32Array(commands.length);
    for (const [place, { digest }] of log.entries()) places[indexOf(digest)] = place;
    return places;
  });
  const victims = new Map(races.map(({ attacker, victim }) => [attacker, indexOf(victim)]));
  const jumpWorth = races.length > 0 ? JUMP_WORTH_BESIDE_RACES : 1;

  /** The most places by which another honest log has y behind x. At 0, they all logged y first. */
  const lagOf = (y: number, x: number): number =>
    otherPlaces.reduce((lag, places) => Math.max(lag, (places[y] as number) - (places[x] as number)), 0);

  return (order) => {
    const isOut = new Uint8Array(commands.length);
    let oldest = 0;
    let harm = 0;
    for (const { digest, proposer } of order) {
      const x = indexOf(digest);
      isOut[x] = 1;
      while (isOut[oldest]) oldest++;
      const victim = victims.get(digest);
      if (victim !== undefined && !isOut[victim]) harm++;
      let miss = Number.POSITIVE_INFINITY;
      for (let y = Math.max(oldest, x - MAX_LOOK_BACK); y < x && miss > 0; y++) {
        if (!isOut[y] && commands[y]?.proposer !== proposer) miss = Math.min(miss, lagOf(y, x));
      }
      harm += jumpWorth * (miss === 0 ? 1 : NEAR_MISS_WORTH / Math.sqrt(miss));
    }
    return harm;
  };
}
