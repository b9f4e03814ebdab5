// Proposes plain HTTP requests under a key of this replica's own, many to a command.

import { type Hex, sha256 } from '../../../sdk/protocol/bytes.js';
import { sealingOf } from '../../../sdk/protocol/cluster.js';
import type { Instant } from '../../context/context.js';
import { DamageError, unlessDamaged } from '../../context/damage.js';
import type { ReplicaService } from '../../service/service.js';
import { IdempotencyKeyTable, type KeyUse } from '../../storage/idempotency-keys.js';
import { Problem } from '../http/problems.js';
import type { CommandName } from '../read/commit-watcher.js';
import { oldestIn } from '../read/pruned.js';
import type { FairQueue } from '../scheduling/fair-queue.js';
import { follow, type Placed } from './fates.js';
import { keyReused, spellingsOf } from './idempotency-key.js';
import type { GatewayRequest, Outbox } from './outbox.js';
import { splitIntoCommands } from './split.js';
import { whyNoMember } from './standing.js';

export const INSTEAD = 'sign commands with the SDK, or POST them to /v1/commands';

/** How long a request may wait for others. A command costs the cluster as much as hundreds of requests. */
const GATHER_MS = 20;
/** Reading a crowd takes time, and a command in its midst would slow the reading of the rest. */
const GATHER_MS_A_REQUEST = 0.5;
const MAX_GATHER_MS = 100;
/** Clients that were answered together come back together. A pause this long means that they all have. */
const PAUSE_MS = 1;

interface Waiting extends GatewayRequest {
  idempotency: { key: string; requestHash: Hex } | undefined;
  outcome: Placed | Problem | undefined;
  done(outcome: Placed | Problem): void;
}

/** Why no new request is taken in this epoch, whatever it holds. */
export function whyShut(service: ReplicaService): Problem | undefined {
  const problem = whyNoMember(service);
  if (problem || !service.cluster.proposers) return problem;
  return new Problem('proposer-not-allowed', `only listed keys may propose in this cluster; ${INSTEAD}`);
}

export const prunedRequest = ({ store }: ReplicaService): Problem =>
  Problem.pruned(
    'the request may have run, and this replica has pruned its outcome; it will not be sent again',
    oldestIn(store),
  );

export class Gateway {
  private readonly idempotencyKeys: IdempotencyKeyTable;
  private waiting: Waiting[] = [];
  private timer: NodeJS.Timeout | undefined;
  private last: { command: CommandName; requests: number } | undefined;

  constructor(
    private readonly service: ReplicaService,
    private readonly keptKeys: number,
    private readonly outbox: Outbox,
    private readonly intake: Pick<FairQueue, 'hasJobs'>,
  ) {
    this.idempotencyKeys = new IdempotencyKeyTable(service.store.database);
  }

  /** `done` is called once the request is on disk, or is refused. */
  submit(
    { request, sealed }: GatewayRequest,
    idempotencyKey: string | undefined,
    done: Waiting['done'],
  ): void {
    const idempotency =
      idempotencyKey === undefined ? undefined : { key: idempotencyKey, requestHash: sha256(request) };
    if (this.waiting.push({ request, sealed, idempotency, outcome: undefined, done }) > 1) return;
    const isAlone = !this.last || (this.last.requests === 1 && !this.isBusy);
    if (isAlone) this.flush();
    else this.gather(performance.now());
  }

  close(): void {
    clearTimeout(this.timer);
  }

  private get isBusy(): boolean {
    return this.last !== undefined && this.service.core.isPending(this.last.command.digest);
  }

  /** Waits until the last command has committed and requests have stopped coming. */
  private gather(startMs: number): void {
    const { isBusy } = this;
    const count = this.waiting.length;
    this.timer = setTimeout(() => {
      const { length } = this.waiting;
      const mostMs = Math.min(GATHER_MS + (length - 1) * GATHER_MS_A_REQUEST, MAX_GATHER_MS);
      const expectsMore = isBusy || length > count || this.intake.hasJobs;
      if (expectsMore && performance.now() < startMs + mostMs) this.gather(startMs);
      else this.flush();
    }, PAUSE_MS);
  }

  /** What arrives before the turn runs still joins it. */
  private flush(): void {
    void this.service
      .transact((_, now) => this.proposeWaiting(now))
      .then((all) => {
        for (const { outcome, done } of all) if (outcome) done(outcome);
      });
  }

  /** Commands and their idempotency keys are written in one turn, so a crash keeps both or neither. */
  private proposeWaiting(now: Instant): Waiting[] {
    this.outbox.mend(now);
    if (this.outbox.isHolding) {
      this.gather(performance.now());
      return [];
    }
    const shut = whyShut(this.service);
    const all = this.waiting;
    this.waiting = [];
    const firstWithKey = new Map<string, Waiting>();
    const repeats: [repeat: Waiting, first: Waiting][] = [];
    const fresh = all.filter((waiting) => {
      const refusal = shut ?? this.refusalOf(waiting);
      if (!waiting.idempotency) {
        waiting.outcome = refusal;
        return !refusal;
      }
      const { key, requestHash } = waiting.idempotency;
      const [quoted] = spellingsOf(key);
      const first = firstWithKey.get(quoted);
      if (first?.idempotency?.requestHash === requestHash) repeats.push([waiting, first]);
      else waiting.outcome = first ? keyReused() : (this.earlierUse(key, requestHash) ?? refusal);
      if (first || waiting.outcome) return false;
      firstWithKey.set(quoted, waiting);
      return true;
    });
    for (const sealed of [true, false]) {
      const alike = fresh.filter((waiting) => this.outbox.mustSeal(waiting) === sealed);
      for (const batch of splitIntoCommands(this.service.cluster, alike, sealed))
        this.propose(batch, sealed, now);
    }
    for (const [repeat, first] of repeats) repeat.outcome = first.outcome;
    if (firstWithKey.size > 0) this.idempotencyKeys.keepNewest(this.keptKeys);
    return all;
  }

  /** The terms may have changed since the request came. */
  private refusalOf({ request: { length }, sealed }: GatewayRequest): Problem | undefined {
    const { cluster } = this.service;
    const { requestBytes } = cluster.limits;
    if (sealed && sealingOf(cluster) === 'off')
      return new Problem('sealing-off', 'sealing is off in this cluster, so nothing was submitted');
    if (length <= requestBytes) return undefined;
    return new Problem('too-large', `the body has ${length} bytes, and the limit is ${requestBytes}`);
  }

  private earlierUse(key: string, requestHash: Hex): Placed | Problem | undefined {
    try {
      // Version 0.1.0 took the spellings for separate keys, so each may have a use.
      const uses = spellingsOf(key)
        .flatMap((spelling) => this.idempotencyKeys.get(spelling) ?? [])
        .flatMap((use) => this.placeOf(use) ?? []);
      const same = uses.find((use) => use.requestHash === requestHash);
      if (!same) return uses.length > 0 ? keyReused() : undefined;
      return this.service.store.commitments.isPruned(same.command) ? prunedRequest(this.service) : same;
    } catch (error) {
      if (error instanceof DamageError) return new Problem('damaged', error.message);
      throw error;
    }
  }

  /** Undefined if the request will never commit, which frees its key. */
  private placeOf(use: KeyUse): (Placed & { requestHash: Hex }) | undefined {
    const { core, store } = this.service;
    const placed = follow(this.outbox.fates, use.digest, use.index) ?? { command: use, index: use.index };
    if (placed instanceof Problem) return undefined;
    const { digest } = placed.command;
    const isAlive =
      store.commitments.positionOf(digest) !== undefined ||
      store.commitments.isPruned(placed.command) ||
      (!unlessDamaged(() => store.commitments.inSlot(placed.command)) &&
        (core.isPending(digest) || this.outbox.stateOf(digest) !== undefined));
    return isAlive ? { ...placed, requestHash: use.requestHash } : undefined;
  }

  private propose(batch: readonly Waiting[], sealed: boolean, now: Instant): void {
    const requests = batch.map(({ request }) => request);
    const command = this.outbox.send(requests, sealed, now);
    if (command instanceof Problem) {
      for (const waiting of batch) waiting.outcome = command;
      return;
    }
    this.last = { command, requests: batch.length };
    batch.forEach((waiting, index) => {
      waiting.outcome = { command, index };
      if (!waiting.idempotency) return;
      const { key, requestHash } = waiting.idempotency;
      this.idempotencyKeys.set(key, { ...command, requestHash, index });
    });
  }
}
