// Which client first reserved each name. Clients that share a key and make the same command learn from it whose
// command that is. Only holders of the key can derive a name, so nothing here needs a signature.
import type { Hex } from '../../../sdk/protocol/bytes.js';
import type { FrameOf } from '../../../sdk/protocol/frames.js';

/** At least this many of the latest names are kept, and at most twice as many, in about 16 MiB. */
export const REMEMBERED_NAMES = 65_536;

export class ReservationBook {
  private recent = new Map<Hex, Hex>();
  private older = new Map<Hex, Hex>();

  reserve({ token, heir, names }: FrameOf<'reserve'>): FrameOf<'holders'> {
    const holders = names.map((name) => {
      const first = this.recent.get(name) ?? this.older.get(name) ?? token;
      const holder = first === token ? heir : first;
      if (this.recent.size >= REMEMBERED_NAMES) [this.older, this.recent] = [this.recent, new Map()];
      this.recent.set(name, holder);
      return { name, holder };
    });
    return { kind: 'holders', holders };
  }
}
