// A second engine, to prove the seam: replica 0 decides alone, and the others copy it. It tolerates crashes and
// lost messages, but no lies.
import { NO_BYTES } from '../../sdk/protocol/bytes.js';
import { decode, Writer } from '../../sdk/protocol/codec.js';

export function createSingleLeader(host, { context, link, store }) {
  let height = store.decidedHeight();
  // The network reorders, so decisions come ahead of their turn.
  const early = new Map();
  // The leading byte is no HotStuff message kind, so the simulator's checker leaves these alone.
  const encode = (decision) => new Writer().u8(255).u64(decision.height).bytes(decision.payload).finish();
  const deliver = (payload) => host.deliver({ height: ++height, payload, proof: NO_BYTES });
  return {
    receive(from, bytes) {
      const [, at, payload] = decode(bytes, (reader) => [reader.u8(), reader.u64(), reader.bytes()]);
      if (from === 0 && at > height) early.set(at, payload);
      for (let next = early.get(height + 1); next && host.validate(next); next = early.get(height + 1)) {
        early.delete(height + 1);
        deliver(next);
      }
    },
    advance() {
      if (context.self !== 0 || !host.hasWork()) return;
      const payload = host.build([]);
      deliver(payload);
      link.broadcast(encode({ height, payload }));
    },
    peerDecided(peer, theirs) {
      if (context.self !== 0) return;
      for (const decision of store.decisions(theirs + 1, 64, 2 ** 20)) link.send(peer, encode(decision));
    },
    connected() {},
    nextProposer: () => 0,
    status: () => ({ round: height + 1, leader: 0, timeouts: 0, abstaining: false }),
  };
}
