// A proxy before each real replica, through which a test drops, changes or invents frames.
import { once } from 'node:events';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { connect } from '../../sdk/index.js';
import {
  decodeClientFrame,
  decodeReplicaFrame,
  encodeClientFrame,
  encodeReplicaFrame,
} from '../../sdk/protocol/frames.js';
import { signingKey } from '../../server/crypto/ed25519.js';
import { KEY_FILE } from '../../server/node/folder.js';
import { readKeyFile } from '../../server/node/keys.js';

export const text = (bytes) => Buffer.from(bytes).toString();
export const numbered = (count, prefix = 'r') => Array.from({ length: count }, (_, i) => `${prefix}${i}`);
export const replicaKey = (net, replica) => signingKey(readKeyFile(join(net.folder(replica), KEY_FILE)).seed);
export const failureOf = (promise) =>
  promise.then(
    () => Promise.reject(new Error('expected a failure')),
    (error) => error,
  );

/** A client that lasts as long as the running test. */
export async function clientOf({ cluster }, options = {}) {
  const client = await connect({ cluster, ...options });
  onTestFinished(() => client.close());
  return client;
}

/** Everything that a proposer has had ordered up to a position, as text. */
export async function orderedBy(net, proposer, through) {
  const client = await connect({ cluster: net.cluster });
  const requests = [];
  for await (const commitment of client.subscribe({ from: 1 })) {
    if (commitment.proposer === proposer) requests.push(...commitment.requests.map(text));
    if (commitment.position === through) break;
  }
  await client.close();
  return requests;
}

/** `toReplica(frame, answer)` and `toClient(frame)` return what passes: a frame, a list, or nothing. */
async function openFront(api) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  await once(server, 'listening');
  const front = {
    url: `http://127.0.0.1:${server.address().port}`,
    toReplica: (frame, _answer) => frame,
    toClient: (frame) => frame,
    hangUp() {
      for (const socket of server.clients) socket.terminate();
    },
    refuse(reason) {
      for (const socket of server.clients) socket.close(4000, reason);
    },
    close() {
      front.hangUp();
      server.close();
    },
  };
  server.on('connection', (near) => {
    const far = new WebSocket(`${api.replace('http', 'ws')}/v1/client`);
    const opened = new Promise((resolve) => far.once('open', resolve));
    let version;
    const answer = (frame) =>
      near.send(frame instanceof Uint8Array ? frame : encodeReplicaFrame(frame, version));
    /** Sends a reservation on the latest connection, and resolves once the replica has answered it. */
    front.inject = (frame) =>
      new Promise((resolve) => {
        far.on(
          'message',
          (bytes) => decodeReplicaFrame(bytes, version).holders?.[0]?.name === frame.names[0] && resolve(),
        );
        far.send(encodeClientFrame(frame));
      });
    near.on('message', async (bytes) => {
      version ??= decodeClientFrame(bytes).version;
      await opened;
      for (const frame of [front.toReplica(decodeClientFrame(bytes), answer) ?? []].flat())
        far.send(encodeClientFrame(frame));
    });
    far.on('message', (bytes) =>
      [front.toClient(decodeReplicaFrame(bytes, version)) ?? []].flat().forEach(answer),
    );
    near.on('error', () => {}).on('close', () => far.close());
    far.on('error', () => {}).on('close', () => near.terminate());
  });
  onTestFinished(front.close);
  return front;
}

/** Addresses are not part of the cluster id, so `cluster` is the same cluster, reached through the fronts. */
export async function frontsOf(net) {
  const fronts = await Promise.all(net.urls.map(openFront));
  const replicas = net.cluster.replicas.map((member, i) => ({ ...member, api: fronts[i].url }));
  return {
    fronts,
    cluster: { ...net.cluster, replicas },
    all(hooks) {
      for (const front of fronts) Object.assign(front, hooks);
    },
  };
}
