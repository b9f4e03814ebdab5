// Whom a joiner asks for which piece. A peer that lies, dawdles or has dropped the snapshot only changes the source.
import type { Download, Intake } from './download.js';
import type { Piece } from './messages.js';

/** A piece that has taken so long is also asked of a peer that has nothing else to give. */
const HEAD_START_MS = 200;
/** It doubles for a peer that misses it, so that a slow link is not filled with repeats. */
const FIRST_TIMEOUT_MS = 1000;
const LAST_TIMEOUT_MS = 16_000;
const LEFT_ALONE_MS = 1000;

interface Source {
  request?: { piece: Piece; atMs: number };
  timeoutMs: number;
  idleUntilMs: number;
}

const isSame = (a: Piece, b: Piece): boolean =>
  a.part === b.part && a.author === b.author && a.index === b.index;

export class Sources {
  private readonly byPeer = new Map<number, Source>();

  /** One piece at a time of each peer. Returns when to call again. */
  ask(
    download: Download,
    peers: number[],
    nowMs: number,
    send: (peer: number, piece: Piece) => void,
  ): number {
    for (const peer of peers) {
      const source = this.byPeer.get(peer) ?? { timeoutMs: FIRST_TIMEOUT_MS, idleUntilMs: 0 };
      this.byPeer.set(peer, source);
      if (source.request && nowMs >= source.request.atMs + source.timeoutMs) {
        source.request = undefined;
        source.timeoutMs = Math.min(2 * source.timeoutMs, LAST_TIMEOUT_MS);
      }
      const piece = source.request || nowMs < source.idleUntilMs ? undefined : this.choose(download, nowMs);
      if (!piece) continue;
      source.request = { piece, atMs: nowMs };
      send(peer, piece);
    }
    return nowMs + HEAD_START_MS;
  }

  answered(peer: number, piece: Piece, intake: Intake, nowMs: number): void {
    const source = this.byPeer.get(peer);
    if (!source?.request || !isSame(source.request.piece, piece)) return;
    source.timeoutMs = Math.max(
      FIRST_TIMEOUT_MS,
      Math.min(2 * (nowMs - source.request.atMs), LAST_TIMEOUT_MS),
    );
    source.request = undefined;
    if (intake === 'bad') source.idleUntilMs = nowMs + LEFT_ALONE_MS;
  }

  /** What was asked of it is lost with its link. */
  forget(peer: number): void {
    this.byPeer.delete(peer);
  }

  private choose(download: Download, nowMs: number): Piece | undefined {
    const requests = [...this.byPeer.values()].flatMap(({ request }) => request ?? []);
    let overdue: Piece | undefined;
    for (const piece of download.wanted()) {
      const asked = requests.filter((request) => isSame(request.piece, piece));
      if (asked.length === 0) return piece;
      if (asked.every(({ atMs }) => nowMs >= atMs + HEAD_START_MS)) overdue ??= piece;
    }
    return overdue;
  }
}
