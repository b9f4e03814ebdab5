// A replica's links to all the others.

import { createSecureContext, type SecureContext, type SecureContextOptions } from 'node:tls';
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Cluster, Member } from '../../sdk/protocol/cluster.js';
import { placeOf } from '../../sdk/protocol/epochs/epoch.js';
import { signingKey } from '../crypto/ed25519.js';
import { tlsCredentials } from './credentials.js';
import { peerTime } from './inbox.js';
import { listenForPeers, type PeerPort } from './listener.js';
import { Peer, type PeerOptions } from './peer.js';
import type { PeerLinkStatus } from './status.js';
import { type Greeting, PROTOCOL_VERSION } from './wire.js';

export interface MeshOptions extends Pick<PeerOptions, 'loop' | 'changed'> {
  /** The first cluster file. Its members are the peers until `linkTo` names others. */
  cluster: Cluster;
  /** The seed of this replica's key. */
  seed: Uint8Array;
  /** By replica, how long frames to it are held back. */
  delayMs?: readonly number[];
  version?: number;
  isRetired?(key: Hex): boolean;
}

interface Own {
  key: Hex;
  credentials: SecureContextOptions;
  secureContext: SecureContext;
}

function ownOf(seed: Uint8Array): Own {
  const credentials = tlsCredentials(seed);
  return { key: signingKey(seed).publicKey, credentials, secureContext: createSecureContext(credentials) };
}

export class Mesh {
  private readonly peers = new Map<number, Peer>();
  private readonly replicasByKey = new Map<Hex, number>();
  private readonly greeting: Greeting;
  /** Any number of retired keys may be in one thief's hands, so together they get one peer's time. */
  private readonly retiredTime = peerTime();
  private own: Own;
  private port: PeerPort | undefined;

  constructor(private readonly options: MeshOptions) {
    const { cluster, seed, version = PROTOCOL_VERSION } = options;
    this.own = ownOf(seed);
    this.greeting = { clusterId: cluster.id, version };
    this.linkTo(new Map([...cluster.replicas.entries()].filter(([, { key }]) => key !== this.own.key)), seed);
  }

  /** Keeps links to these peers and to no others, under the key of this seed. */
  linkTo(wanted: ReadonlyMap<number, Member>, seed: Uint8Array): void {
    const { loop, changed, delayMs = [] } = this.options;
    const isNewKey = signingKey(seed).publicKey !== this.own.key;
    if (isNewKey) this.own = ownOf(seed);
    if (isNewKey) this.port?.useCredentials(this.own.credentials);
    for (const [replica, peer] of this.peers) {
      if (wanted.has(replica) && !isNewKey) continue;
      peer.close();
      this.peers.delete(replica);
      this.replicasByKey.delete(peer.status.key);
      if (this.port) loop.linkChanged(replica, false);
    }
    const shared = { loop, changed, greeting: this.greeting, secureContext: this.own.secureContext };
    for (const [replica, member] of wanted) {
      this.peers.get(replica)?.moveTo(member);
      if (this.peers.has(replica)) continue;
      const isSenior = this.isSeniorTo(member.key);
      const peer = new Peer({ ...shared, replica, member, isSenior, delayMs: delayMs[replica] ?? 0 });
      this.peers.set(replica, peer);
      this.replicasByKey.set(member.key, replica);
      if (this.port) peer.start();
    }
    for (const [replica, { key }] of wanted)
      if (this.options.isRetired?.(key)) this.peers.get(replica)?.chargeTo(this.retiredTime);
  }

  /** Opens the peer port, and starts to dial. */
  async listen(host: string, port: number): Promise<void> {
    this.port = await listenForPeers({
      host,
      port,
      credentials: this.own.credentials,
      greeting: this.greeting,
      peers: this.replicasByKey,
      opened: (replica, connection) => {
        const peer = this.peers.get(replica);
        if (peer) peer.adopt(connection, false);
        else connection.webSocket.terminate();
      },
      refused: (replica, problem) => this.peers.get(replica)?.note(problem),
    });
    this.port.useCredentials(this.own.credentials);
    for (const peer of this.peers.values()) peer.start();
  }

  send(to: number, messages: readonly Uint8Array[]): void {
    this.peers.get(to)?.send(messages);
  }

  status(): PeerLinkStatus[] {
    return [...this.peers.values()].map((peer) => peer.status);
  }

  close(): void {
    this.port?.close();
    this.port = undefined;
    for (const peer of this.peers.values()) peer.close();
  }

  /** Members of the first file go by their places there, as version 0.1.0 does. */
  private isSeniorTo(key: Hex): boolean {
    const [own, other] = [placeOf(this.options.cluster, this.own.key), placeOf(this.options.cluster, key)];
    return own >= 0 && other >= 0 ? own < other : this.own.key < key;
  }
}
