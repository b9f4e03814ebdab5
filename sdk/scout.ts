// Looks for links over HTTP, at addresses that a client has no socket to: the URL that it was given, and those of
// earlier members. One of them may have been taken over by a member of today.
import { fetchLinksFrom, type LinkTaker } from './fetch-links.js';
import type { Epochs } from './protocol/epochs/epochs.js';

const MAX_FORMER_ADDRESSES = 16;
const SEARCH_MS = 5000;

/** The latest first. */
export function otherAddresses({ all, newest }: Epochs, origin: string | undefined): string[] {
  const former = new Set(all.flatMap(({ replicas }) => replicas.map(({ api }) => api)).reverse());
  for (const { api } of newest.replicas) former.delete(api);
  return [...(origin ? [origin] : []), ...[...former].slice(0, MAX_FORMER_ADDRESSES)];
}

/** Takes links into `epochs`, and tells of each. */
export const watching = (epochs: Epochs, extended: () => void): LinkTaker => ({
  get newest() {
    return epochs.newest;
  },
  extend(link) {
    const epoch = epochs.extend(link);
    extended();
    return epoch;
  },
});

export class Scout {
  private readonly asking = new Map<string, Promise<void>>();
  private readonly ending = new AbortController();

  constructor(
    private readonly epochs: Epochs,
    private readonly origin: string | undefined,
    private readonly extended: () => void,
  ) {}

  /** A URL serves the first file, whose members may all be gone. */
  start(): void {
    if (this.origin) void this.ask(this.origin);
  }

  async search(): Promise<void> {
    await Promise.all(otherAddresses(this.epochs, this.origin).map((api) => this.ask(api)));
  }

  stop(): void {
    this.ending.abort();
  }

  private ask(api: string): Promise<void> {
    const asked =
      this.asking.get(api) ??
      fetchLinksFrom(api, watching(this.epochs, this.extended), SEARCH_MS, this.ending.signal).then(
        () => void this.asking.delete(api),
      );
    this.asking.set(api, asked);
    return asked;
  }
}
