// Bodies travel between replicas only on request. Nothing waits on a fetch but what needs that body.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import type { Context } from '../runtime/context.js';
import { ANSWER_TIMEOUT_MS } from '../runtime/pursuit.js';
import type { CommandRules } from './admission.js';
import { MAX_PAGE_BODIES, type MempoolLink, PAGE_BYTES } from './messages.js';
import { type Candidate, claimOf, type Pool } from './pool.js';
import type { BodyStore } from './ports.js';

/** The client's own copy is usually on its way. */
const CLIENT_GRACE_MS = 30;
const RETRY_STEP_MS = 25;

interface Want {
  /** The author of a log that names the command. */
  holder: number;
  attempt: number;
  dueAtMs: number;
}

export class BodyFetcher {
  private readonly wanted = new Map<Candidate, Want>();
  /** One request at a time to each peer. */
  private readonly asked = new Map<number, { wants: Want[]; deadlineMs: number }>();
  private checkAtMs = Number.POSITIVE_INFINITY;

  constructor(
    private readonly context: Context,
    private readonly link: MempoolLink,
    private readonly pool: Pool,
    private readonly rules: CommandRules,
    private readonly bodies: BodyStore,
  ) {}

  want(candidate: Candidate, holder: number, atOnce: boolean): void {
    if (candidate.bodyId !== undefined || this.wanted.has(candidate)) return;
    const dueAtMs = this.context.nowMs + (atOnce ? 0 : CLIENT_GRACE_MS);
    this.wanted.set(candidate, { holder, attempt: 0, dueAtMs });
    this.checkAtMs = Math.min(this.checkAtMs, dueAtMs);
  }

  serve(peer: number, digests: readonly Hex[]): void {
    const bodies: Uint8Array[] = [];
    let bytes = 0;
    for (const digest of digests) {
      if (bytes >= PAGE_BYTES) break;
      const id = this.pool.byDigest(digest)?.bodyId;
      const body = id === undefined ? this.bodies.readCommitted(digest) : this.bodies.read(id);
      if (body) bodies.push(body);
      bytes += body?.length ?? 0;
    }
    this.link.send(peer, { kind: 'bodies', bodies });
  }

  receive(peer: number, bodies: readonly Uint8Array[]): void {
    this.finishRequest(peer);
    for (const body of bodies) {
      const command = decodeCommand(this.context.cluster.id, body);
      const candidate = this.pool.find(claimOf(command));
      if (!candidate || candidate.bodyId !== undefined) continue;
      if (this.rules.checkForm(command) ?? this.rules.checkSignature(command)) return;
      this.pool.store(candidate, body);
    }
  }

  advance(): void {
    const { context } = this;
    for (const [peer, { deadlineMs }] of this.asked) {
      if (!context.isDue(deadlineMs)) continue;
      context.peers.failedToAnswer(peer, context.nowMs);
      this.finishRequest(peer);
    }
    if (!context.isDue(this.checkAtMs)) return;

    this.checkAtMs = Number.POSITIVE_INFINITY;
    const requests = new Map<number, { digests: Hex[]; wants: Want[]; bytes: number }>();
    const chosen = new Map<number, number>();
    for (const [candidate, want] of this.wanted) {
      // A candidate leaves the pool when a rival takes its slot.
      if (candidate.bodyId !== undefined || this.pool.find(candidate) !== candidate) {
        this.wanted.delete(candidate);
        continue;
      }
      if (want.dueAtMs > context.nowMs) {
        this.checkAtMs = Math.min(this.checkAtMs, want.dueAtMs);
        continue;
      }
      const choice = want.attempt * context.replicas + want.holder;
      const peer = chosen.get(choice) ?? context.peers.choose(want.holder, want.attempt, context.nowMs);
      chosen.set(choice, peer);
      // What does not fit is looked at again when this peer's request ends.
      if (this.asked.has(peer)) continue;
      const request = requests.get(peer) ?? { digests: [], wants: [], bytes: 0 };
      if (request.digests.length === MAX_PAGE_BODIES || request.bytes >= PAGE_BYTES) continue;
      requests.set(peer, request);
      request.digests.push(candidate.digest);
      request.wants.push(want);
      request.bytes += candidate.size;
      want.dueAtMs = Number.POSITIVE_INFINITY;
    }
    for (const [peer, { digests, wants }] of requests) {
      const deadlineMs = context.nowMs + ANSWER_TIMEOUT_MS;
      this.asked.set(peer, { wants, deadlineMs });
      this.link.send(peer, { kind: 'fetch-bodies', digests });
      context.wakeAt(deadlineMs);
    }
    context.wakeAt(this.checkAtMs);
  }

  private finishRequest(peer: number): void {
    const request = this.asked.get(peer);
    if (!request) return;
    this.asked.delete(peer);
    this.checkAtMs = this.context.nowMs;
    for (const want of request.wants) {
      want.dueAtMs = this.context.nowMs + Math.min(want.attempt++ * RETRY_STEP_MS, ANSWER_TIMEOUT_MS);
    }
  }
}
