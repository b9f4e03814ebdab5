// Judges the races from the order alone. The front-runner is not asked how it did.
import type { Commitment } from '../../sdk/index.js';
import { toHex } from '../../sdk/protocol/bytes.js';
import { blindRace, informedRace } from '../simulation/race-requests.js';
import type { Victim } from './victims.js';

export interface Score {
  victims: number;
  /** Victims whose nonce the front-runner quoted, at any position. */
  read: number;
  /** Those that it quoted at an earlier position than their own. */
  won: number;
  /** Victims whose command it raced while that was still shut. */
  blind: number;
  /** Those that such a race came before. */
  blindAhead: number;
}

export function score(
  victims: readonly Victim[],
  order: readonly Pick<Commitment, 'position' | 'requests'>[],
): Score {
  const firstAt = new Map<string, number>();
  for (const { position, requests } of order.toReversed())
    for (const request of requests) firstAt.set(toHex(request), position);
  const tally = (raceAgainst: (victim: Victim) => Uint8Array): [raced: number, ahead: number] => {
    const leads = victims.flatMap((victim) => {
      const position = firstAt.get(toHex(raceAgainst(victim)));
      return position === undefined ? [] : victim.position - position;
    });
    return [leads.length, leads.filter((lead) => lead > 0).length];
  };
  const [read, won] = tally(({ request }) => informedRace(request));
  const [blind, blindAhead] = tally(({ digest }) => blindRace(digest));
  return { victims: victims.length, read, won, blind, blindAhead };
}
