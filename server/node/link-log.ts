// Logs what happens to links. Only a link that stays down is worth a warning.

import type { Logger } from 'pino';
import { placeOf } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import type { PeerLinkStatus } from '../peers/status.js';

/** When two replicas dial each other at once, one may see a link close a moment before the other opens. */
const PATIENCE_MS = 2000;

export class LinkLog {
  private readonly warnings = new Map<number, NodeJS.Timeout>();
  private readonly everLinked = new Set<number>();

  constructor(
    private readonly logger: Logger,
    private readonly epochs: Epochs,
  ) {}

  changed({ replica, key, problem }: PeerLinkStatus): void {
    const peer = this.epochs.numberOf(key);
    const name = peer === undefined ? `newcomer ${key.slice(0, 8)}` : `replica ${peer}`;
    clearTimeout(this.warnings.get(replica));
    if (!problem) {
      this.everLinked.add(replica);
      this.logger.info({ peer }, `linked to ${name}`);
      return;
    }
    const fields = { peer, problem: problem.code };
    const message = `no link to ${name}: ${problem.detail}`;
    this.logger.info(fields, message);
    // Replicas never start at the same moment.
    if (problem.code === 'unreachable' && !this.everLinked.has(replica)) return;
    // Those who come and go are linked only for a while.
    if (placeOf(this.epochs.newest, key) < 0) return;
    this.warnings.set(
      replica,
      setTimeout(() => this.logger.warn(fields, `still ${message}`), PATIENCE_MS),
    );
  }

  close(): void {
    for (const timer of this.warnings.values()) clearTimeout(timer);
  }
}
