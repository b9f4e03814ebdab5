// Proposes plain HTTP requests under a key of this replica's own, many to a command.

import { randomBytes } from 'node:crypto';
import { type Hex, sha256 } from '../../../sdk/protocol/bytes.js';
import { Seal, sealingTerms } from '../../../sdk/protocol/sealing/seal.js';
import type { Instant } from '../../context/context.js';
import { unlessDamaged } from '../../context/damage.js';
import { type SigningKey, signCommand, signingKey } from '../../crypto/ed25519.js';
import { sodiumPrimitives } from '../../crypto/sealing.js';
import type { PeerLinkStatus } from '../../peers/status.js';
import type { Core } from '../../replica/core.js';
import type { ReplicaService } from '../../service/service.js';
import { IdempotencyKeyTable } from '../../storage/idempotency-keys.js';
import { Problem } from '../http/problems.js';
import type { CommandName } from '../read/commit-watcher.js';
import type { FairQueue } from '../scheduling/fair-queue.js';
import { keyReused, spellingsOf } from './idempotency-key.js';
import { splitIntoCommands } from './split.js';

/** Its entry in the meta table. Delete it to get a fresh key, as a replica that lost its disk must. */
export const GATEWAY_KEY = 'gateway-key';

/** How long a request may wait for others. A command costs the cluster as much as hundreds of requests. */
const GATHER_MS = 20;
/** Reading a crowd takes time, and a command in its midst would slow the reading of the rest. */
const GATHER_MS_A_REQUEST = 0.5;
const MAX_GATHER_MS = 100;
/** Clients that were answered together come back together. A pause this long means that they all have. */
const PAUSE_MS = 1;

/** A request's place in a command that is on disk. The requests of one new command share the `command`. */
export interface Placed {
  /** Whether it is sealed is not known of an earlier command. */
  command: CommandName & { sealed?: boolean };
  index: number;
}

export interface GatewayRequest {
  request: Uint8Array;
  sealed: boolean;
}

interface Waiting extends GatewayRequest {
  idempotency: { key: string; requestHash: Hex } | undefined;
  outcome: Placed | Problem | undefined;
  done(outcome: Placed | Problem): void;
}

export class Gateway {
  private readonly idempotencyKeys: IdempotencyKeyTable;
  private key: SigningKey | undefined;
  private waiting: Waiting[] = [];
  private timer: NodeJS.Timeout | undefined;
  private last: { command: CommandName; requests: number } | undefined;

  constructor(
    private readonly service: ReplicaService,
    private readonly keptKeys: number,
    private readonly links: () => PeerLinkStatus[],
    private readonly intake: Pick<FairQueue, 'hasJobs'>,
  ) {
    this.idempotencyKeys = new IdempotencyKeyTable(service.store.database);
  }

  /** The request must be within the cluster's limit. `done` is called once it is on disk, or is refused. */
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
      .transact((core, now) => this.proposeWaiting(core, now))
      .then((all) => {
        for (const { outcome, done } of all) if (outcome) done(outcome);
      });
  }

  /** Commands and their idempotency keys are written in one turn, so a crash keeps both or neither. */
  private proposeWaiting(core: Core, now: Instant): Waiting[] {
    const all = this.waiting;
    this.waiting = [];
    const firstWithKey = new Map<string, Waiting>();
    const repeats: [repeat: Waiting, first: Waiting][] = [];
    const fresh = all.filter((waiting) => {
      if (!waiting.idempotency) return true;
      const { key, requestHash } = waiting.idempotency;
      const [quoted] = spellingsOf(key);
      const first = firstWithKey.get(quoted);
      if (first?.idempotency?.requestHash === requestHash) repeats.push([waiting, first]);
      else waiting.outcome = first ? keyReused() : this.earlierUse(key, requestHash);
      if (first || waiting.outcome) return false;
      firstWithKey.set(quoted, waiting);
      return true;
    });
    for (const sealed of [true, false]) {
      const alike = fresh.filter((waiting) => waiting.sealed === sealed);
      for (const batch of splitIntoCommands(this.service.cluster, alike, sealed))
        this.propose(batch, sealed, core, now);
    }
    for (const [repeat, first] of repeats) repeat.outcome = first.outcome;
    if (firstWithKey.size > 0) this.idempotencyKeys.keepNewest(this.keptKeys);
    return all;
  }

  private earlierUse(key: string, requestHash: Hex): Placed | Problem | undefined {
    // Version 0.1.0 took the spellings for separate keys, so each may have a use.
    const uses = spellingsOf(key).flatMap((spelling) => this.idempotencyKeys.get(spelling) ?? []);
    const same = uses.filter((use) => use.requestHash === requestHash);
    if (same.length === 0) return uses.length > 0 ? keyReused() : undefined;
    // A command that lost its slot will never commit, so its request may go again.
    const { commitments } = this.service.store;
    const use = same.find(
      (command) => (unlessDamaged(() => commitments.inSlot(command)) ?? command).digest === command.digest,
    );
    return use && { command: use, index: use.index };
  }

  private propose(batch: readonly Waiting[], sealed: boolean, core: Core, now: Instant): void {
    const { cluster } = this.service;
    this.key ??= this.loadKey();
    const proposer = this.key.publicKey;
    const sequence = core.proposer(proposer).nextSequence;
    let requests = batch.map(({ request }) => request);
    if (sealed) {
      const seal = new Seal(sodiumPrimitives, sealingTerms(cluster), { proposer, sequence });
      requests = seal.close(requests, randomBytes(32)).pieces;
    }
    const signed = signCommand(cluster.id, this.key, sequence, requests);
    // A peer that takes no forwarded command must not wait for one.
    const sentToAll = this.links().every(({ features }) => features?.includes('forward') ?? true);
    const admission = core.submit(signed, { sentToAll, forward: true }, now);
    if (admission.status === 'refused') {
      const problem = new Problem(admission.code, admission.detail);
      for (const waiting of batch) waiting.outcome = problem;
      return;
    }
    const command = { proposer, sequence, digest: signed.digest, sealed };
    this.last = { command, requests: batch.length };
    batch.forEach((waiting, index) => {
      waiting.outcome = { command, index };
      if (!waiting.idempotency) return;
      const { key, requestHash } = waiting.idempotency;
      this.idempotencyKeys.set(key, { ...command, requestHash, index });
    });
  }

  private loadKey(): SigningKey {
    const { meta } = this.service.store;
    const stored = meta.get(GATEWAY_KEY);
    const seed = stored ?? randomBytes(32);
    if (!stored) meta.set(GATEWAY_KEY, seed);
    return signingKey(seed);
  }
}
