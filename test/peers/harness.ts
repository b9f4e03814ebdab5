// Meshes on real sockets, each with a loop that only records.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { createSecureContext } from 'node:tls';
import { onTestFinished } from 'vitest';
import { addressesAt, LOOPBACK, portOf } from '../../server/node/addresses.js';
import { generateKey } from '../../server/node/keys.js';
import { formCluster } from '../../server/operator/create-cluster.js';
import { tlsCredentials } from '../../server/peers/credentials.js';
import { dial } from '../../server/peers/dialer.js';
import { Mesh } from '../../server/peers/mesh.js';
import { PROTOCOL_VERSION } from '../../server/peers/wire.js';
import { freePort, until } from '../support/basics.js';

/** The first four are in the cluster file. */
export async function meshes(count = 4) {
  const base = await freePort(count);
  const keys = Array.from({ length: count }, generateKey);
  const members = keys.map(({ publicKey }, i) => ({ key: publicKey, ...addressesAt(LOOPBACK, base + i) }));
  const cluster = await formCluster(members.slice(0, 4), {});
  const port = (replica) => portOf(members[replica].peer);

  async function start(self, changes = {}) {
    const end = { received: [], changes: [], held: undefined, mesh: undefined };
    const core = { receive: (from, message) => end.received.push({ from, message: Buffer.from(message) }) };
    const loop = {
      // While `held` is a list, turns wait in it.
      enqueue: (task) => (end.held ? end.held.push(() => task(core)) : setImmediate(task, core)),
      linkChanged: (peer, up) => end.changes.push([peer, up]),
    };
    end.mesh = new Mesh({ cluster, seed: keys[self].seed, loop, changed() {}, ...changes });
    onTestFinished(() => end.mesh.close());
    await end.mesh.listen(LOOPBACK, port(self));
    const link = (peer) => end.mesh.status().find(({ replica }) => replica === peer);
    return Object.assign(end, {
      link,
      linkTo: (peers, key = self) =>
        end.mesh.linkTo(new Map(peers.map((peer) => [peer, members[peer]])), keys[key].seed),
      linked: (peer) => until(() => link(peer).connected),
      problem: (peer, code) => until(() => link(peer).problem?.code === code && link(peer).problem),
    });
  }

  /** A bare connection with a member's key, to misbehave on. */
  const dialAs = (self, to) =>
    new Promise((resolve, reject) => {
      dial({
        member: members[to],
        secureContext: createSecureContext(tlsCredentials(keys[self].seed)),
        greeting: { clusterId: cluster.id, version: PROTOCOL_VERSION },
        opened: ({ webSocket }) => {
          onTestFinished(() => webSocket.terminate());
          resolve(webSocket);
        },
        failed: reject,
      });
    });

  /** The cluster file, with another peer address for one replica. */
  const moved = (replica, peerPort) => ({
    ...cluster,
    replicas: cluster.replicas.with(replica, { ...members[replica], peer: `wss://${LOOPBACK}:${peerPort}` }),
  });

  return { cluster, keys, members, port, start, dialAs, moved, unusedPort: base };
}

/** Passes TCP on to a port, and keeps what crossed. While `cut`, bytes vanish and nothing is closed. */
export async function relayTo(port) {
  const relay = { port: 0, seen: [], cut: false };
  const server = createServer((near) => {
    const far = connect(port, LOOPBACK);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.on('data', (data) => {
        relay.seen.push(data);
        if (!relay.cut) to.write(data);
      });
      from.on('error', () => {}).on('close', () => relay.cut || to.destroy());
    }
  });
  onTestFinished(() => void server.close());
  await once(server.listen(0, LOOPBACK), 'listening');
  relay.port = server.address().port;
  return relay;
}
