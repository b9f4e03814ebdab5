// What one lying replica can cost a client, on the client's parts alone.
import { afterEach, expect, test, vi } from 'vitest';
import { Flights } from '../../sdk/flights.js';
import { verifyPage } from '../../sdk/page.js';
import { openSocket } from '../../sdk/platform/transport.browser.js';
import { MAX_FRAME_BYTES } from '../../sdk/platform/types.js';
import { NO_BYTES, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { buildCommand, requestsOf } from '../../sdk/protocol/command.js';
import { chainHash } from '../../sdk/protocol/commitment.js';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { hashResults } from '../../sdk/protocol/results.js';
import { Replicas } from '../../sdk/replicas.js';
import { verifyNow } from '../../sdk/signatures.js';
import { makeMembers } from '../crypto/members.js';

vi.mock('../../sdk/protocol/command.js', { spy: true });
afterEach(() => vi.unstubAllGlobals());

const { cluster } = makeMembers();
const epochs = new Epochs(cluster, verifyNow);
const command = buildCommand(cluster.id, { proposer: ZERO_HASH, sequence: 1 }, [NO_BYTES]);

test('a page that is not signed is not expanded', async () => {
  const { body, digest } = command;
  const place = { path: 'normal', timestamp: 1 };
  const root = chainHash(ZERO_HASH, { ...place, position: 1, digest, resultsHash: hashResults(NO_BYTES) });
  const page = {
    first: 1,
    previous: ZERO_HASH,
    commitments: [{ ...place, results: NO_BYTES, body }],
    proof: [],
    checkpoint: { first: 1, count: 1, root },
    signatures: [],
  };
  expect(await verifyPage(epochs, page, 1)).toBeUndefined();
  expect(requestsOf).not.toHaveBeenCalled();
});

test('a browser does not decode a frame that is too long', () => {
  const sockets = [];
  vi.stubGlobal(
    'WebSocket',
    class {
      constructor() {
        sockets.push(this);
      }
    },
  );
  const lengths = [];
  openSocket(new URL('ws://127.0.0.1'), { received: ({ length }) => lengths.push(length) });
  for (const extra of [0, 1]) sockets[0].onmessage({ data: new ArrayBuffer(MAX_FRAME_BYTES + extra) });
  expect(lengths).toEqual([MAX_FRAME_BYTES, 0]);
});

test("one replica's refusals do not keep a command from being repeated to silent ones", () => {
  const replicas = new Replicas(epochs, ZERO_HASH);
  const links = replicas.links.map((link) => Object.assign(link, { send: vi.fn() }));
  const flights = new Flights(replicas, 64, () => {});
  flights.add(command, []);
  for (let sweeps = 0; sweeps < 150; sweeps++) {
    flights.received(links[0], { kind: 'refused', sequence: 1, code: 'backlog-full', detail: 'no' });
    flights.sweep();
  }
  expect(links.slice(1).map(({ send }) => send.mock.calls.length)).toEqual([1, 1, 1]);
});
