// Retired keys may be stolen, and could then vouch for false state in their old epoch. So once a joiner holds the
// signatures, it asks that epoch's members whether the epoch is still the newest.
import { type Hex, sha256 } from '../../sdk/protocol/bytes.js';
import { quorumSize } from '../../sdk/protocol/cluster.js';
import { decode, Writer } from '../../sdk/protocol/codec.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Instant } from '../context/context.js';
import type { MetaTable } from '../storage/meta.js';
import type { Surroundings } from './ports.js';

const ASK_AGAIN_MS = 250;
const AWAIT_OTHERS_MS = 1000;
const DOUBT_KEY = 'joined-unconfirmed';

/**
 * `confirmed` takes a quorum of other members. A member cannot insist on that, or one silent replica could keep it out
 * for good. So it counts itself after a wait, and its state is then `doubted`: good for this epoch, where f+1 bad
 * keys could mislead it anyway, and for the next only if this one ends after the join.
 */
export type Verdict = 'confirmed' | 'doubted';

export class Freshness {
  private readonly nonce: Hex;
  private readonly confirmers = new Set<number>();
  private askAtMs = 0;
  private quorumAtMs: number | undefined;

  /** Links are authenticated, so the nonce only has to tell this question's answers from earlier ones. */
  constructor(
    private readonly parts: Pick<Surroundings, 'peers' | 'send'>,
    private readonly epoch: Epoch,
    manifest: Hex,
    now: Instant,
  ) {
    this.nonce = sha256(new Writer().hex(manifest).u64(now.wallUs).finish());
  }

  hear(from: number, nonce: Hex, epochId: Hex): void {
    const isMember = this.parts.peers.peersOf(this.epoch).includes(from);
    if (isMember && nonce === this.nonce && epochId === this.epoch.epochId) this.confirmers.add(from);
  }

  /** Call often, until there is a verdict. */
  advance(isMember: boolean, nowMs: number): Verdict | undefined {
    const { peers, send } = this.parts;
    const { confirmers, epoch, nonce } = this;
    const lacking = quorumSize(epoch.replicas.length) - confirmers.size;
    if (lacking <= 0) return 'confirmed';
    if (lacking === 1 && isMember) this.quorumAtMs ??= nowMs;
    if (nowMs >= (this.quorumAtMs ?? nowMs) + AWAIT_OTHERS_MS) return 'doubted';
    if (nowMs < this.askAtMs) return undefined;
    this.askAtMs = nowMs + ASK_AGAIN_MS;
    const awaited = peers.peersOf(epoch).filter((peer) => peers.wanted.has(peer) && !confirmers.has(peer));
    send(awaited, { kind: 'challenge', nonce });
    return undefined;
  }
}

export function recordVerdict(meta: MetaTable, verdict: Verdict, epoch: number, wallUs: number): void {
  if (verdict === 'confirmed') meta.delete(DOUBT_KEY);
  else meta.set(DOUBT_KEY, new Writer().u32(epoch).u64(wallUs).finish());
}

/** Whether the state rests on keys that may have been retired when they vouched for it. */
export function isDoubtedAfter(meta: MetaTable, epoch: number, endedAtUs: number): boolean {
  const stored = meta.get(DOUBT_KEY);
  if (!stored) return false;
  const [joinedIn, joinedAtUs] = decode(stored, (reader) => [reader.u32(), reader.u64()] as const);
  return joinedIn === epoch && endedAtUs < joinedAtUs;
}
