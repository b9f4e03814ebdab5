// The requests that the proxy has taken: those still on their way, and those that a client may ask about again.
import { SubmitError, type Submitted } from '../../sdk/index.js';
import type { Proposer } from '../../sdk/proposer.js';
import { type Hex, sha256 } from '../../sdk/protocol/bytes.js';
import type { Place } from '../../sdk/request-group.js';
import { Quota } from '../api/http/quota.js';
import { keyReused, spellingsOf } from '../api/write/idempotency-key.js';

/** Counted for each request and each answer beside its bytes, so that empty ones are bounded too. */
const OVERHEAD_BYTES = 2048;

export interface TicketLimits {
  /** Of requests that have not committed. */
  pendingBytes: number;
  /** Of answers that are kept for a repeat or a question. */
  keptBytes: number;
}

/** An answer without its envelope, which the whole command shares and would keep in memory. */
export type Committed = Omit<Submitted, 'sealed'> & { sealed?: { verdict: string; seed?: Hex } };

export class Ticket {
  /** Set once the request has left. It changes if the command loses its slot. */
  place: Place | undefined;
  outcome: Committed | Error | undefined;
  /** Those under which a client was told to ask for it. */
  readonly digests = new Set<Hex>();
  readonly withdrawal = new AbortController();
  private readonly waiters = new Set<() => void>();

  constructor(readonly idempotency: { key: string; requestHash: Hex } | undefined) {}

  update(change: Partial<Pick<Ticket, 'place' | 'outcome'>>): void {
    Object.assign(this, change);
    for (const check of this.waiters) check();
  }

  /** Resolves when the request has an outcome, or has left if that is enough, or when the time is up. */
  wait(isLeavingEnough: boolean, waitMs: number): Promise<void> {
    return new Promise((resolve) => {
      const end = (): void => {
        clearTimeout(timer);
        this.waiters.delete(check);
        resolve();
      };
      const check = (): void => {
        if (this.outcome || (isLeavingEnough && this.place)) end();
      };
      const timer = setTimeout(end, waitMs);
      this.waiters.add(check);
      check();
    });
  }
}

function trimmed(answer: Submitted): Committed {
  const { position, index, digest, result, refused, sealed, receipt } = answer;
  const verdict = sealed && { verdict: sealed.verdict, seed: sealed.seed };
  // The result is a view of a whole frame.
  return { position, index, digest, result: Uint8Array.from(result), refused, sealed: verdict, receipt };
}

export class Tickets {
  readonly pending: Quota;
  private readonly byKey = new Map<string, Ticket>();
  private readonly byDigest = new Map<Hex, Ticket>();
  /** With their sizes, oldest first. */
  private readonly kept = new Map<Ticket, number>();
  private keptBytes = 0;

  constructor(
    private readonly proposer: Proposer,
    private readonly limits: TicketLimits,
  ) {
    const unit = 'bytes of uncommitted requests';
    this.pending = new Quota({ limit: limits.pendingBytes, share: 1, code: 'too-many-requests', unit });
  }

  /** Submits the request, unless it repeats an earlier one. Throws a Problem if it is refused. */
  take(request: Uint8Array, idempotencyKey: string | undefined): Ticket {
    const idempotency =
      idempotencyKey === undefined
        ? undefined
        : { key: spellingsOf(idempotencyKey)[0], requestHash: sha256(request) };
    const earlier = idempotency && this.byKey.get(idempotency.key);
    if (earlier && earlier.idempotency?.requestHash !== idempotency.requestHash) throw keyReused();
    if (earlier) return earlier;

    const size = request.length + OVERHEAD_BYTES;
    const refusal = this.pending.take(undefined, size);
    if (refusal) throw refusal;
    const ticket = new Ticket(idempotency);
    if (idempotency) this.byKey.set(idempotency.key, ticket);
    void this.proposer
      .submit(request, ticket.withdrawal.signal, (place) => ticket.update({ place }))
      .then(trimmed, (error: Error) => error)
      .then((outcome) => {
        this.pending.release(undefined, size);
        this.settle(ticket, outcome);
      });
    return ticket;
  }

  /** Lets clients ask for a request by the digest of its command. */
  publish(ticket: Ticket, digest: Hex): void {
    ticket.digests.add(digest);
    this.byDigest.set(digest, ticket);
  }

  find(digest: Hex): Ticket | undefined {
    return this.byDigest.get(digest);
  }

  private settle(ticket: Ticket, outcome: Committed | Error): void {
    ticket.update({ outcome });
    // A request that never ran leaves its key free.
    if (outcome instanceof SubmitError && !outcome.mayCommit) this.forget(ticket);
    else if (ticket.idempotency || ticket.digests.size > 0)
      this.keep(ticket, OVERHEAD_BYTES + (outcome instanceof Error ? 0 : outcome.result.length));
  }

  private keep(ticket: Ticket, size: number): void {
    this.kept.set(ticket, size);
    this.keptBytes += size;
    for (const [oldest, itsSize] of this.kept) {
      if (this.keptBytes <= this.limits.keptBytes) break;
      this.kept.delete(oldest);
      this.keptBytes -= itsSize;
      this.forget(oldest);
    }
  }

  private forget(ticket: Ticket): void {
    if (ticket.idempotency) this.byKey.delete(ticket.idempotency.key);
    for (const digest of ticket.digests)
      if (this.byDigest.get(digest) === ticket) this.byDigest.delete(digest);
  }
}
