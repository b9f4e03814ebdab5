// Checks an order against the honest replicas' logs. It shares no code with the rule that it judges.

import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { Path } from '../../sdk/protocol/commitment.js';
import { slotKey } from '../ordering/slot-key.js';
import type { LoggedCommand } from '../ordering/types.js';

export interface Ordered extends Slot {
  digest: Hex;
  path: Path;
}

/** For each honest replica, all entries of its logs, in order. */
export type HonestLogs = readonly (readonly LoggedCommand[])[];

export interface Violation {
  promise: 'no-jumping' | 'separation' | 'proposer-order' | 'progress';
  digest: Hex;
  /** The command that should have come first. */
  victim?: Hex;
}

interface Sighting extends Slot {
  digest: Hex;
  /** Its index in each honest log, or -1. */
  places: number[];
  firstStamp: number;
  /** The last honest stamp of this command or of an earlier one of its proposer, which it may wait for. */
  lastStamp: number;
}

function sightingsOf(logs: HonestLogs): Map<Hex, Sighting> {
  const sightings = new Map<Hex, Sighting>();
  logs.forEach((log, replica) => {
    log.forEach(({ digest, proposer, sequence, timestamp }, place) => {
      let seen = sightings.get(digest);
      if (!seen) {
        seen = {
          digest,
          proposer,
          sequence,
          places: logs.map(() => -1),
          firstStamp: timestamp,
          lastStamp: timestamp,
        };
        sightings.set(digest, seen);
      }
      if (seen.places[replica] !== -1) return;
      seen.places[replica] = place;
      seen.firstStamp = Math.min(seen.firstStamp, timestamp);
      seen.lastStamp = Math.max(seen.lastStamp, timestamp);
    });
  });
  const lastStamps = new Map<Hex, number>();
  for (const seen of [...sightings.values()].sort((a, b) => a.sequence - b.sequence)) {
    seen.lastStamp = Math.max(seen.lastStamp, lastStamps.get(seen.proposer) ?? seen.lastStamp);
    lastStamps.set(seen.proposer, seen.lastStamp);
  }
  return sightings;
}

/** Proposers who signed two commands for one slot. Nothing is promised to them but proposer order. */
function equivocators(commands: Iterable<Slot & { digest: Hex }>): Set<Hex> {
  const digests = new Map<string, Hex>();
  const found = new Set<Hex>();
  for (const command of commands) {
    const key = slotKey(command);
    if ((digests.get(key) ?? command.digest) !== command.digest) found.add(command.proposer);
    digests.set(key, command.digest);
  }
  return found;
}

const isAlwaysAhead = (victim: Sighting, command: Sighting): boolean =>
  command.places.every((place, replica) => {
    const victimPlace = victim.places[replica] as number;
    return place === -1 || (victimPlace !== -1 && victimPlace < place);
  });

export interface Jump {
  command: Ordered;
  victim: Slot & { digest: Hex };
  /** Every honest stamp of the victim and its proposer's earlier commands is below all of the command's. */
  separated: boolean;
}

/**
 * Visits each pair in which a command precedes a victim that every honest replica that logged the
 * command had logged before it. Return true from `visit` to skip that command's other victims.
 */
export function forEachJump(
  logs: HonestLogs,
  order: readonly Ordered[],
  visit: (jump: Jump) => boolean,
): void {
  const sightings = sightingsOf(logs);
  const exempt = equivocators([...sightings.values(), ...order]);
  const waiting = new Set([...sightings.values()].filter(({ proposer }) => !exempt.has(proposer)));
  // Each log with links that skip what is no longer waiting, so a scan costs what the order disagrees.
  const chains = logs.map((log) => ({
    commands: log.map(({ digest }) => sightings.get(digest) as Sighting),
    ahead: Int32Array.from(log, (_, place) => place - 1),
  }));

  for (const command of order) {
    const seen = sightings.get(command.digest);
    if (!seen) continue;
    waiting.delete(seen);
    const replica = seen.places.findIndex((place) => place !== -1);
    const { commands, ahead } = chains[replica] as (typeof chains)[number];
    let behind = seen.places[replica] as number;
    for (let place = ahead[behind] as number; place >= 0; place = ahead[place] as number) {
      const victim = commands[place] as Sighting;
      if (!waiting.has(victim) || victim.places[replica] !== place) {
        ahead[behind] = ahead[place] as number;
        continue;
      }
      behind = place;
      if (
        isAlwaysAhead(victim, seen) &&
        visit({ command, victim, separated: victim.lastStamp < seen.firstStamp })
      )
        break;
    }
  }
}

/**
 * Every breach of the four promises (docs/fairness.md). `order` starts at position 1, and
 * the logs reach at least as far as those that produced it. Progress is judged only if `settled`.
 */
export function checkPromises(
  logs: HonestLogs,
  order: readonly Ordered[],
  { settled = true } = {},
): Violation[] {
  const violations: Violation[] = [];
  forEachJump(logs, order, ({ command: { digest, path }, victim, separated }) => {
    if (path !== 'forced') violations.push({ promise: 'no-jumping', digest, victim: victim.digest });
    if (separated) violations.push({ promise: 'separation', digest, victim: victim.digest });
    return false;
  });

  const last = new Map<Hex, number>();
  for (const { digest, proposer, sequence } of order) {
    if (sequence !== (last.get(proposer) ?? 0) + 1) violations.push({ promise: 'proposer-order', digest });
    last.set(proposer, sequence);
  }

  if (!settled) return violations;
  const taken = new Set(order.map(slotKey));
  const stuck = new Set(
    logs.flatMap((log) => log.filter((entry) => !taken.has(slotKey(entry))).map(({ digest }) => digest)),
  );
  return [...violations, ...[...stuck].map((digest): Violation => ({ promise: 'progress', digest }))];
}
