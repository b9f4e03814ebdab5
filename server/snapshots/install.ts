// Puts a peer's snapshot in place. What this replica has signed stays, and so do the commands that are still pending.

import { equalBytes, type Hex } from '../../sdk/protocol/bytes.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import { slotKey } from '../ordering/slot-key.js';
import { BODY } from '../storage/staging.js';
import type { Store } from '../storage/store.js';
import { decisionIn, firstLogsOf, parkedIn, SECTION } from './format.js';
import type { Snapshot } from './snapshot.js';

/** The number of a log of its own that the snapshot holds and this replica has forgotten, if there is one. */
export function forgottenLog(store: Store, { header }: Snapshot, self: number): number | undefined {
  const number = header.cursors[self]?.agreed;
  if (!number) return undefined;
  const { logs } = store.tablesOf(header.epoch);
  const own = logs.page(self, number, 1, 1)[0] ?? logs.proposal(self, number);
  return own && equalBytes(own.bytes, store.staging.record(self, number).content) ? undefined : number;
}

function replaceParked({ rule }: Store, snapshot: Snapshot): void {
  for (const pick of rule.parked()) rule.unpark(pick);
  for (const row of snapshot.rows(SECTION.parked)) rule.park(parkedIn(row));
}

/** The first half, which tells the taken slots from the open ones. A change of epoch goes between the halves. */
export function installState(store: Store, snapshot: Snapshot): void {
  const { bodies, commitments, staging, integrity } = store;
  staging.swap();
  store.tally.setFolded(snapshot.header.position);
  replaceParked(store, snapshot);
  const parked = store.rule.parked();
  const winners = new Map(parked.map((pick) => [slotKey(pick), pick.digest]));
  const ids = new Map<Hex, number>();
  const pending = Array.from(bodies.pending(), ({ id, body }) => {
    const { proposer, sequence, digest } = decodeCommand(integrity.clusterId, body);
    return { id, proposer, sequence, digest };
  });
  for (const command of pending) {
    const winner = winners.get(slotKey(command));
    if (winner === command.digest) ids.set(winner, command.id);
    else if (winner || command.sequence <= commitments.lastSequence(command.proposer))
      bodies.discard(command.id);
  }
  snapshot.setBodyIds(
    parked.map(
      ({ digest }, at) => ids.get(digest) ?? bodies.add(staging.record(BODY, at).content, false, undefined),
    ),
  );
}

/** The second half, in the snapshot's epoch. */
export function installHistory(store: Store, snapshot: Snapshot): void {
  const { consensus, logs, rule, staging } = store;
  const { epoch, height, position, chain, timestamp, cursors, weight } = snapshot.header;
  replaceParked(store, snapshot);
  const decisions = Array.from(snapshot.rows(SECTION.decisions), decisionIn);
  const decided = consensus.decidedHeight();
  for (const decision of decisions) if (decision.height > decided) consensus.addDecision(decision);
  const firstLogs = firstLogsOf(cursors);
  for (const [author, { agreed }] of cursors.entries()) {
    for (let number = firstLogs[author] as number; number <= agreed; number++) {
      const { content, proof } = staging.record(author, number);
      logs.saveCertified(author, number, { bytes: content, certificate: proof });
    }
  }
  if (height > 0) rule.saveCursors({ height, cursors, weight });
  store.tally.forgetOldWeight();
  const firstDecision = decisions[0]?.height ?? 1;
  store.raiseFloor({ epoch, height, position, chain, timestamp, firstDecision, firstLogs });
}
