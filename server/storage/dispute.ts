// The marks of a database whose results or state its peers dispute. Such a database is neither served nor copied.
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { STATE_REMEDY } from '../context/remedies.js';
import { type Dispute, DivergedError } from '../execution/divergence.js';
import type { MetaTable } from './meta.js';

const RESULTS = 'diverged';
const STATE = 'state-differs';

export function disputeOf(meta: MetaTable): Dispute | undefined {
  const stored = meta.get(RESULTS);
  return stored && JSON.parse(Buffer.from(stored).toString());
}

export const isDispute = (halt: unknown): halt is PhalanxError =>
  halt instanceof PhalanxError && (halt.code === RESULTS || halt.code === STATE);

export function markDisputed(meta: MetaTable, halt: PhalanxError): void {
  if (halt instanceof DivergedError) meta.set(RESULTS, Buffer.from(JSON.stringify(halt.dispute)));
  else meta.set(STATE, Buffer.from(halt.message));
}

export function clearDisputes(meta: MetaTable): void {
  meta.delete(RESULTS);
  meta.delete(STATE);
}

export function refuseDisputed(meta: MetaTable): void {
  const dispute = disputeOf(meta);
  if (dispute) throw new DivergedError(dispute);
  const message = meta.get(STATE);
  if (message) throw new PhalanxError(STATE, Buffer.from(message).toString(), { remedy: STATE_REMEDY });
}
