// The mark of a database whose results its peers dispute. Such a database is neither served nor copied.
import { type Dispute, DivergedError } from '../execution/divergence.js';
import type { MetaTable } from './meta.js';

const KEY = 'diverged';

export function disputeOf(meta: MetaTable): Dispute | undefined {
  const stored = meta.get(KEY);
  return stored && JSON.parse(Buffer.from(stored).toString());
}

export function setDispute(meta: MetaTable, dispute: Dispute | undefined): void {
  if (dispute) meta.set(KEY, Buffer.from(JSON.stringify(dispute)));
  else meta.delete(KEY);
}

export function refuseDiverged(meta: MetaTable): void {
  const dispute = disputeOf(meta);
  if (dispute) throw new DivergedError(dispute);
}
