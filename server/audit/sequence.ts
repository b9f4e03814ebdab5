// Finds a chain whose first entry for a slot comes after an entry for a later slot of the same proposer.
//
// An honest replica logs a slot only when every earlier one is in its chain or taken, and never logs a taken
// one. So it may pass slots over, and may add a rival for a slot that it has filled, but it never goes back
// to one that it passed over. Each epoch has new chains, in which carried entries keep that order too.
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Log } from '../mempool/log.js';
import type { AuditScratch } from '../storage/audit-scratch.js';
import { inEpoch, type SequenceProof } from './report.js';

export class SequenceCheck {
  /** The first for each replica. One is enough. */
  readonly proofs = new Map<number, SequenceProof>();

  constructor(private readonly scratch: AuditScratch) {}

  /** Takes each author's logs in order. */
  add(epoch: Epoch, { author, number, entries }: Pick<Log, 'author' | 'number' | 'entries'>): void {
    const { scratch } = this;
    const replica = epoch.numbers[author] as number;
    if (this.proofs.has(replica)) return;
    for (const { proposer, sequence } of entries) {
      const key = `${epoch.epoch}/${author}/${proposer}`;
      const highest = scratch.get(key) ?? 0;
      if (sequence > highest) {
        if (sequence > highest + 1) scratch.addSkip(key, { first: highest + 1, sequence, log: number });
        scratch.set(key, sequence);
        continue;
      }
      const skip = scratch.skipOver(key, sequence);
      if (!skip) continue;
      this.proofs.set(replica, {
        kind: 'out-of-sequence',
        replica,
        epoch: epoch.epoch,
        detail: `logged command ${skip.sequence} of proposer ${proposer} (log ${skip.log}) before its first entry for command ${sequence} (log ${number})${inEpoch(epoch)}`,
        proposer,
        first: { log: skip.log, sequence: skip.sequence },
        second: { log: number, sequence },
      });
      return;
    }
  }
}
