// Why a request fails without waiting for its timeout.
import { SubmitError, type SubmitErrorCode } from './errors.js';
import type { Link } from './link.js';
import { sealingOf } from './protocol/cluster.js';
import type { ReplicaFrame } from './protocol/frames.js';
import type { Replicas } from './replicas.js';
import type { Sealer } from './sealer.js';

export interface Reason {
  code: SubmitErrorCode;
  message: string;
  remedy?: string;
}

/** What a closed client tells its requests. */
export const endingOf = ({ failure }: Replicas): Reason =>
  failure ?? { code: 'closed', message: 'the client was closed' };

export class Refusals {
  /** Set while the newest epoch's list of proposers lacks this key. */
  ban: Reason | undefined;
  /** The replicas that have refused a command for being plain, since they last connected. */
  private readonly sealedOnly = new Set<Link>();

  constructor(
    private readonly replicas: Replicas,
    private readonly sealer: Sealer,
    private readonly maxQueuedBytes: number,
  ) {
    this.enter();
  }

  /** Call for each new epoch. */
  enter(): void {
    const { cluster, proposer } = this.replicas;
    this.sealedOnly.clear();
    this.ban =
      cluster.proposers?.includes(proposer) === false
        ? {
            code: 'proposer-not-allowed',
            message: `the cluster's list of proposers does not hold ${proposer}`,
            remedy: 'Use a key that the cluster file lists.',
          }
        : undefined;
  }

  /** One replica that takes plain commands is enough, since it passes them on to the others. */
  get isSealedOnly(): boolean {
    const { links, faults } = this.replicas;
    return (
      this.replicas.countMembers(this.sealedOnly) > faults &&
      links.every((link) => this.sealedOnly.has(link) || !link.mayAnswer)
    );
  }

  received(link: Link, frame: ReplicaFrame): void {
    if (frame.kind === 'welcome' || frame.kind === 'entered') this.sealedOnly.delete(link);
    // Where the terms require sealing, the refusal is of a command from before, which is replaced.
    const isByChoice = sealingOf(this.replicas.cluster) !== 'required';
    if (frame.kind === 'refused' && frame.code === 'sealed-only' && isByChoice) this.sealedOnly.add(link);
  }

  /** Why the newest epoch takes no such request from this client. */
  byTerms({ length }: Uint8Array): Reason | undefined {
    const { requestBytes } = this.replicas.cluster.limits;
    if (length > requestBytes)
      return {
        code: 'too-large',
        message: `the request has ${length} bytes, and the limit is ${requestBytes}`,
      };
    const { fault } = this.sealer;
    if (this.ban || !fault) return this.ban;
    // Sealing is never turned off, so the only other fault that an epoch can bring is that the padding does not fit.
    return {
      code: fault.code === 'sealed-only' ? 'sealed-only' : 'too-large',
      message: fault.message,
      remedy: fault.remedy,
    };
  }

  of(bytes: Uint8Array, signal: AbortSignal | undefined, queuedBytes: number): SubmitError | undefined {
    if (this.replicas.isClosed) {
      const { code, message, remedy } = endingOf(this.replicas);
      return new SubmitError(code, message, { remedy });
    }
    if (signal?.aborted)
      return new SubmitError('aborted', 'the request was aborted', { cause: signal.reason });
    const reason = this.byTerms(bytes);
    if (reason) return new SubmitError(reason.code, reason.message, { remedy: reason.remedy });
    if (queuedBytes < this.maxQueuedBytes) return undefined;
    return new SubmitError('queue-full', `${queuedBytes} bytes of requests are waiting to be sent already`, {
      remedy: 'Await client.ready() before each submit, or raise maxQueuedBytes.',
    });
  }
}
