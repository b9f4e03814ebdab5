// Bodies travel between replicas only on request. Nothing waits on a fetch but what needs that body.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { decodeCommand, slotOf } from '../../sdk/protocol/command.js';
import type { Context } from '../context/context.js';
import type { CommandRules } from './admission.js';
import { FetchLane } from './fetch-lane.js';
import { FirstTries } from './first-tries.js';
import { type MempoolLink, PAGE_BYTES } from './messages.js';
import { type Candidate, claimOf, type Pool } from './pool.js';
import type { BodyStore } from './ports.js';

/** The answer to a fetch. `pendingId` finds a body that is not executed yet. */
export function pageOfBodies(
  store: BodyStore,
  digests: readonly Hex[],
  pendingId: (digest: Hex) => number | undefined,
): Uint8Array[] {
  const bodies: Uint8Array[] = [];
  let bytes = 0;
  for (const digest of digests) {
    if (bytes >= PAGE_BYTES) break;
    const id = pendingId(digest);
    const body = id === undefined ? store.readCommitted(digest) : store.read(id);
    if (body) bodies.push(body);
    bytes += body?.length ?? 0;
  }
  return bodies;
}

export class BodyFetcher {
  /** The client's own copy is usually on its way, and is awaited for so long. */
  graceMs = 0;
  private readonly lanes: readonly FetchLane[];

  constructor(
    private readonly context: Context,
    private readonly link: MempoolLink,
    private readonly pool: Pool,
    private readonly rules: CommandRules,
    private readonly bodies: BodyStore,
  ) {
    const firstTries = new FirstTries(context);
    this.lanes = context.cluster.replicas.map(
      (_, author) => new FetchLane(context, author, link, firstTries),
    );
  }

  /** `author` is that of the log which names the command. */
  want(candidate: Candidate, author: number, atOnce: boolean): void {
    if (candidate.bodyId !== undefined) return;
    this.lanes[author]?.want(candidate, this.context.nowMs + (atOnce ? 0 : this.graceMs));
  }

  serve(peer: number, author: number, digests: readonly Hex[]): void {
    const bodies = pageOfBodies(this.bodies, digests, (digest) => this.pool.byDigest(digest)?.bodyId);
    this.link.send(peer, { kind: 'bodies', author, bodies });
  }

  receive(peer: number, author: number, bodies: readonly Uint8Array[]): void {
    this.lanes[author]?.finishRequest(peer);
    for (const body of bodies) {
      // Hashing is the dear part, and a client's copy or another peer's often came first.
      const { proposer, sequence } = slotOf(body);
      const isWanted = (rival: Candidate): boolean =>
        rival.bodyId === undefined && rival.size === body.length;
      if (!this.pool.inSlot(proposer, sequence).some(isWanted)) continue;
      const command = decodeCommand(this.context.cluster.id, body);
      const candidate = this.pool.find(claimOf(command));
      if (!candidate || candidate.bodyId !== undefined) return;
      // A pick that was parked under an earlier epoch's terms is never dropped.
      const misfit = this.pool.isTaken(candidate) ? undefined : this.rules.checkForm(command);
      if (misfit ?? this.rules.checkSignature(command)) return;
      this.pool.store(candidate, body);
      // Were the author charged, a client could flood one honest replica to have its logs held up.
      this.context.wasHelped = true;
    }
  }

  advance(): void {
    for (const lane of this.lanes) lane.advance();
  }
}
