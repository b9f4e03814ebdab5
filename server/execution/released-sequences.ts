import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Released } from '../ordering/types.js';
import type { CommitmentStore } from './ports.js';

/** Keys are free, so only this many proposers are kept in memory. */
const MAX_CACHED = 50_000;

/** Each proposer's last released sequence number: the commitments on disk, under those still being executed. */
export class ReleasedSequences implements Released {
  private readonly cached = new Map<Hex, number>();
  private readonly unwritten = new Map<Hex, number>();

  constructor(private readonly store: CommitmentStore) {}

  get(proposer: Hex): number {
    const known = this.cached.get(proposer) ?? this.unwritten.get(proposer);
    if (known !== undefined) return known;
    const stored = this.store.lastSequence(proposer);
    if (this.cached.size >= MAX_CACHED) this.cached.clear();
    this.cached.set(proposer, stored);
    return stored;
  }

  set(proposer: Hex, sequence: number): void {
    if (this.cached.has(proposer)) this.cached.set(proposer, sequence);
    this.unwritten.set(proposer, sequence);
  }

  /** Call once the released commands have their commitments. */
  written(): void {
    this.unwritten.clear();
  }
}
