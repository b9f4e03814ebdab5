// What peers have sent about positions that this replica has not reached. None of it is checked yet.
import type { Answer, Evidence, PlacedEvidence } from './messages.js';

/** For each peer. Older ones are made up for by a fetch. */
const MAX_FRAMES = 64;

export class Early {
  private readonly frames = new Map<number, Answer[][]>();
  /** Each peer's latest page. */
  private readonly pages = new Map<number, Map<number, Evidence>>();

  keepAnswers(peer: number, answers: Answer[]): void {
    this.frames.set(peer, [...(this.frames.get(peer) ?? []).slice(1 - MAX_FRAMES), answers]);
  }

  /** Hands over the frames that start at or before a position. The caller keeps again what it cannot use yet. */
  takeAnswers(through: number): [peer: number, answers: Answer[]][] {
    const isDue = ([first]: Answer[]): boolean => (first?.position ?? 0) <= through;
    return [...this.frames].flatMap(([peer, frames]) => {
      this.frames.set(
        peer,
        frames.filter((frame) => !isDue(frame)),
      );
      return frames.filter(isDue).map((frame): [number, Answer[]] => [peer, frame]);
    });
  }

  keepPage(peer: number, page: readonly PlacedEvidence[]): void {
    this.pages.set(peer, new Map(page.map(({ position, evidence }) => [position, evidence])));
  }

  dropPage(peer: number): void {
    this.pages.delete(peer);
  }

  evidenceFor(position: number): [peer: number, evidence: Evidence] | undefined {
    for (const [peer, page] of this.pages) {
      const evidence = page.get(position);
      if (evidence) return [peer, evidence];
    }
    return undefined;
  }
}
