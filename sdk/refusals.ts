// Why a request fails without waiting for its timeout.
import { SubmitError, type SubmitErrorCode } from './errors.js';
import type { Link } from './link.js';
import type { ReplicaFrame } from './protocol/frames.js';
import type { Replicas } from './replicas.js';

/** What a closed client tells its requests. */
export const endingOf = ({
  failure,
}: Replicas): { code: SubmitErrorCode; message: string; remedy?: string } =>
  failure ?? { code: 'closed', message: 'the client was closed' };

export class Refusals {
  private readonly isAllowed: boolean;
  /** The replicas that have refused a command for being plain, since they last connected. */
  private readonly sealedOnly = new Set<Link>();

  constructor(
    private readonly replicas: Replicas,
    private readonly maxQueuedBytes: number,
  ) {
    this.isAllowed = replicas.cluster.proposers?.includes(replicas.proposer) ?? true;
  }

  /** One replica that takes plain commands is enough, since it passes them on to the others. */
  get isSealedOnly(): boolean {
    const { links, faults } = this.replicas;
    return (
      this.sealedOnly.size > faults && links.every((link) => this.sealedOnly.has(link) || !link.mayAnswer)
    );
  }

  received(link: Link, frame: ReplicaFrame): void {
    if (frame.kind === 'welcome') this.sealedOnly.delete(link);
    else if (frame.kind === 'refused' && frame.code === 'sealed-only') this.sealedOnly.add(link);
  }

  of(bytes: Uint8Array, signal: AbortSignal | undefined, queuedBytes: number): SubmitError | undefined {
    const { requestBytes } = this.replicas.cluster.limits;
    if (this.replicas.isClosed) {
      const { code, message, remedy } = endingOf(this.replicas);
      return new SubmitError(code, message, { remedy });
    }
    if (signal?.aborted)
      return new SubmitError('aborted', 'the request was aborted', { cause: signal.reason });
    if (bytes.length > requestBytes) {
      return new SubmitError(
        'too-large',
        `the request has ${bytes.length} bytes, and the limit is ${requestBytes}`,
      );
    }
    if (!this.isAllowed) {
      return new SubmitError(
        'proposer-not-allowed',
        `the cluster's list of proposers does not hold ${this.replicas.proposer}`,
        {
          remedy: 'Use a key that the cluster file lists.',
        },
      );
    }
    if (queuedBytes < this.maxQueuedBytes) return undefined;
    return new SubmitError('queue-full', `${queuedBytes} bytes of requests are waiting to be sent already`, {
      remedy: 'Await client.ready() before each submit, or raise maxQueuedBytes.',
    });
  }
}
