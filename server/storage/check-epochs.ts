// Holds what a copy says of its epochs against its links and its history.
import { toHex } from '../../sdk/protocol/bytes.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { approvedPlan, decodeSwitch } from '../../sdk/protocol/epochs/switch.js';
import { DamageError } from '../context/damage.js';
import { verifySignature } from '../crypto/ed25519.js';
import { CommitmentTable } from './commitments.js';
import type { Database } from './database.js';
import { FateTable } from './fates.js';
import type { Integrity } from './integrity.js';
import { MetaTable } from './meta.js';
import { OutboxTable } from './outbox.js';
import { RuleTables } from './rule-state.js';
import { epochIn } from './store.js';

function checkCuts(database: Database, integrity: Integrity, epochs: Epochs, lastPosition: number): void {
  const commitments = new CommitmentTable(database, integrity);
  const current = integrity.checked('the number of the epoch', () =>
    epochs.get(epochIn(new MetaTable(database))),
  );
  const end = epochs.get(current.epoch + 1)?.after ?? lastPosition;
  if (lastPosition < current.after || lastPosition > end) throw new DamageError('the number of the epoch');
  const { floor } = integrity;
  if (floor.epoch > current.epoch) throw new DamageError('the number of the epoch');
  for (let epoch = floor.epoch; epoch <= current.epoch; epoch++) {
    const rule = new RuleTables(database, epoch);
    const [cut, next, link] = [rule.cut(), epochs.get(epoch + 1), epochs.linkTo(epoch + 1)];
    if (!cut && epoch === current.epoch) return;
    // The newest cut has no link until it has a receipt.
    const fitsNext = next
      ? cut?.epochId === next.epochId && cut.last === next.after
      : cut?.last === lastPosition;
    const fitsLink =
      !link ||
      (cut?.position === link.receipt.position &&
        cut.height === rule.lastCursors()?.height &&
        (cut.position <= floor.position || commitments.at(cut.position)?.digest === link.receipt.digest));
    if (!fitsNext || !fitsLink) throw new DamageError(`the end of epoch ${epoch}`);
  }
}

function checkPlans(database: Database, integrity: Integrity, epochs: Epochs): void {
  const rows = database.prepare<[], { id: Uint8Array; request: Uint8Array }>('SELECT id, request FROM plans');
  for (const { id, request } of rows.all()) {
    integrity.checked(`the plan for epoch ${toHex(id)}`, () => {
      const change = decodeSwitch(request);
      const follows = epochs.all.find(({ epochId }) => epochId === change.previous);
      return follows && change.epochId === toHex(id) && approvedPlan(change, follows, verifySignature);
    });
  }
}

/** For a database that has the tables of epochs, and whose links are loaded. Throws a DamageError. */
export function checkEpochs(database: Database, integrity: Integrity, lastPosition: number): void {
  new OutboxTable(database, integrity).check();
  new FateTable(database, integrity).check();
  const { epochs } = integrity;
  if (!epochs) return;
  checkCuts(database, integrity, epochs, lastPosition);
  checkPlans(database, integrity, epochs);
}
