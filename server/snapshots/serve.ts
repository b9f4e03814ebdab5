// Answers a joiner. All that it gives proves itself.

import { MAX_PAGE_LOGS, PAGE_BYTES } from '../mempool/messages.js';
import type { Store } from '../storage/store.js';
import { MAX_PIECE_ITEMS, type Piece } from './messages.js';
import type { Snapshot } from './snapshot.js';

/** Empty if there is no such piece. Throws a DamageError for a damaged one. */
export function itemsOf(store: Store, snapshot: Snapshot, { part, author, index }: Piece): Uint8Array[] {
  switch (part) {
    case 'manifest':
      return [snapshot.manifest];
    case 'chunk':
      return [snapshot.chunk(index) ?? []].flat();
    case 'logs': {
      const { epoch, cursors } = snapshot.header;
      const count = Math.min(MAX_PAGE_LOGS, (cursors[author]?.agreed ?? 0) + 1 - index);
      const logs =
        index > 0 && count > 0 ? store.tablesOf(epoch).logs.page(author, index, count, PAGE_BYTES) : [];
      return logs.flatMap(({ bytes, certificate }) => [bytes, certificate]);
    }
    case 'bodies': {
      const bodies: Uint8Array[] = [];
      let bytes = 0;
      for (const id of snapshot.bodyIds.slice(index, index + MAX_PIECE_ITEMS)) {
        const body = bytes < PAGE_BYTES ? store.bodies.find(id) : undefined;
        if (!body) break;
        bodies.push(body);
        bytes += body.length;
      }
      return bodies;
    }
  }
}
