// The queries of one SDK connection: answered within the replica's time for them, or kept for a while.
import { utf8 } from '../../../sdk/protocol/bytes.js';
import type { FrameOf } from '../../../sdk/protocol/frames.js';
import type { Result } from '../../../sdk/protocol/results.js';
import { answerStatement } from '../../../sdk/protocol/statements.js';
import { LEARNER } from '../../context/context.js';
import type { ApiContext } from '../context.js';
import { ITEM_OVERHEAD_BYTES, type SocketMemory } from '../http/socket-memory.js';
import type { Job } from '../scheduling/fair-queue.js';
import { noTimeFor } from '../scheduling/register.js';

/** Queries that wait for this replica to reach the client's position. */
const MAX_WAITING_QUERIES = 256;
const MAX_WAITING_QUERY_BYTES = 2 ** 20;
/** Longer than the SDK waits for an answer. */
const MAX_WAITING_BEATS = 3;
const NO_QUERIES: Result = { refused: true, value: utf8('this cluster only orders, and answers no queries') };

type Query = FrameOf<'query'>;
type Waiting = Query & { lastBeat: number };

export interface QueryHost {
  send(frame: FrameOf<'answer' | 'declined'>): void;
  /** Runs a job in the queue for queries. */
  aside(bytes: number, job: Job): void;
}

export class Queries {
  private waiting: Waiting[] = [];
  private waitingBytes = 0;
  /** The least position that any waits for, so that a batch before it costs nothing. */
  private nearestPosition = Number.POSITIVE_INFINITY;
  private beats = 0;

  constructor(
    private readonly context: ApiContext,
    private readonly memory: SocketMemory,
    private readonly host: QueryHost,
  ) {}

  get isWaiting(): boolean {
    return this.waiting.length > 0;
  }

  handle(query: Query, executedPosition: number): void {
    const { requestBytes } = this.context.service.cluster.limits;
    const { length } = query.request;
    if (length > requestBytes) this.decline(query, `a query may have ${requestBytes} bytes`);
    else if (query.leastPosition <= executedPosition) this.answer(query);
    else if (
      this.waiting.length >= MAX_WAITING_QUERIES ||
      this.waitingBytes + length > MAX_WAITING_QUERY_BYTES
    )
      this.decline(query, 'too many queries wait for this replica to catch up');
    else {
      // A copy, since a view would keep the socket's whole chunk.
      this.wait({
        ...query,
        request: new Uint8Array(query.request),
        lastBeat: this.beats + MAX_WAITING_BEATS,
      });
      this.charge();
    }
  }

  executed(position: number): void {
    if (position < this.nearestPosition) return;
    for (const query of this.take(({ leastPosition }) => leastPosition <= position)) this.answer(query);
  }

  beat(): void {
    if (++this.beats <= (this.waiting[0]?.lastBeat ?? this.beats)) return;
    for (const query of this.take(({ lastBeat }) => lastBeat < this.beats))
      this.decline(query, `this replica has not reached position ${query.leastPosition}`);
  }

  private wait(query: Waiting): void {
    this.waiting.push(query);
    this.waitingBytes += query.request.length;
    this.nearestPosition = Math.min(this.nearestPosition, query.leastPosition);
  }

  private take(isDue: (query: Waiting) => boolean): Waiting[] {
    const all = this.waiting;
    this.waiting = [];
    this.waitingBytes = 0;
    this.nearestPosition = Number.POSITIVE_INFINITY;
    for (const query of all) if (!isDue(query)) this.wait(query);
    this.charge();
    return all.filter(isDue);
  }

  private charge(): void {
    this.memory.keep(this.waitingBytes + this.waiting.length * ITEM_OVERHEAD_BYTES);
  }

  private answer(query: Query): void {
    const { context } = this;
    const refuse = (): void => {
      const { code, detail } = noTimeFor('queries');
      context.metrics.refused(code);
      this.decline(query, detail);
    };
    const job: Job = (isLate) => {
      if (isLate) return refuse();
      if (context.service.self === LEARNER) return this.decline(query, 'this replica is not a member yet');
      if (context.service.core.snapshots.status().joining)
        return this.decline(query, 'this replica is getting a snapshot from its peers');
      const result = context.runner()?.query(query.request) ?? NO_QUERIES;
      const signature = context.service.key.sign(answerStatement(context.service.cluster.id, query, result));
      this.host.send({ kind: 'answer', id: query.id, result, signature });
    };
    if (context.queues.queries.isOverdrawn) refuse();
    else this.host.aside(query.request.length, job);
  }

  private decline({ id }: Query, detail: string): void {
    this.host.send({ kind: 'declined', id, detail });
  }
}
