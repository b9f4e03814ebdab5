// Logs what happens to links. Only a link that stays down is worth a warning.
import type { Logger } from 'pino';
import type { PeerLinkStatus } from '../peers/status.js';

/** When two replicas dial each other at once, one may see a link close a moment before the other opens. */
const PATIENCE_MS = 2000;

export class LinkLog {
  private readonly warnings = new Map<number, NodeJS.Timeout>();
  private readonly everLinked = new Set<number>();

  constructor(private readonly logger: Logger) {}

  changed({ replica, problem }: PeerLinkStatus): void {
    clearTimeout(this.warnings.get(replica));
    if (!problem) {
      this.everLinked.add(replica);
      this.logger.info({ peer: replica }, `linked to replica ${replica}`);
      return;
    }
    const fields = { peer: replica, problem: problem.code };
    const message = `no link to replica ${replica}: ${problem.detail}`;
    this.logger.info(fields, message);
    // Replicas never start at the same moment.
    if (problem.code === 'unreachable' && !this.everLinked.has(replica)) return;
    this.warnings.set(
      replica,
      setTimeout(() => this.logger.warn(fields, `still ${message}`), PATIENCE_MS),
    );
  }

  close(): void {
    for (const timer of this.warnings.values()) clearTimeout(timer);
  }
}
