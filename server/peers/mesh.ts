// A replica's links to all the others.
import { createSecureContext, type SecureContextOptions } from 'node:tls';
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { tlsCredentials } from './credentials.js';
import { listenForPeers } from './listener.js';
import { Peer, type PeerOptions } from './peer.js';
import type { PeerLinkStatus } from './status.js';
import { type Greeting, PROTOCOL_VERSION } from './wire.js';

export interface MeshOptions extends Pick<PeerOptions, 'self' | 'loop' | 'changed'> {
  cluster: Cluster;
  /** The seed of this replica's key. */
  seed: Uint8Array;
  /** By replica, how long frames to it are held back. */
  delayMs?: readonly number[];
  version?: number;
}

export class Mesh {
  private readonly peers = new Map<number, Peer>();
  private readonly replicasByKey = new Map<Hex, number>();
  private readonly credentials: SecureContextOptions;
  private readonly greeting: Greeting;
  private closePort: (() => void) | undefined;

  constructor({ cluster, self, seed, loop, changed, delayMs = [], version = PROTOCOL_VERSION }: MeshOptions) {
    this.credentials = tlsCredentials(seed);
    this.greeting = { clusterId: cluster.id, version };
    const shared = {
      self,
      loop,
      changed,
      greeting: this.greeting,
      secureContext: createSecureContext(this.credentials),
    };
    for (const [replica, member] of cluster.replicas.entries()) {
      if (replica === self) continue;
      this.peers.set(replica, new Peer({ ...shared, replica, member, delayMs: delayMs[replica] ?? 0 }));
      this.replicasByKey.set(member.key, replica);
    }
  }

  /** Opens the peer port, and starts to dial. */
  async listen(host: string, port: number): Promise<void> {
    this.closePort = await listenForPeers({
      host,
      port,
      credentials: this.credentials,
      greeting: this.greeting,
      peers: this.replicasByKey,
      opened: (replica, connection) => this.peers.get(replica)?.adopt(connection, replica),
      refused: (replica, problem) => this.peers.get(replica)?.note(problem),
    });
    for (const peer of this.peers.values()) peer.start();
  }

  send(to: number, messages: readonly Uint8Array[]): void {
    this.peers.get(to)?.send(messages);
  }

  status(): PeerLinkStatus[] {
    return [...this.peers.values()].map((peer) => peer.status);
  }

  close(): void {
    this.closePort?.();
    for (const peer of this.peers.values()) peer.close();
  }
}
