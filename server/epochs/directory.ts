// Who this replica's peers are. Each key has one number in this process, whatever its places in the epochs.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Cluster, Member } from '../../sdk/protocol/cluster.js';

export class Directory {
  private readonly keys: Hex[];
  private readonly down = new Set<number>();
  /** The peers to keep links to. */
  wanted = new Map<number, Member>();

  /** The members of the first file have their places there. */
  constructor(first: Cluster) {
    this.keys = first.replicas.map(({ key }) => key);
  }

  peerOf(key: Hex): number {
    const known = this.keys.indexOf(key);
    return known >= 0 ? known : this.keys.push(key) - 1;
  }

  /** By place. */
  peersOf({ replicas }: Pick<Cluster, 'replicas'>): number[] {
    return replicas.map(({ key }) => this.peerOf(key));
  }

  keyOf(peer: number): Hex | undefined {
    return this.keys[peer];
  }

  /** Of one key's entries, the last has the address. */
  want(members: readonly Member[]): void {
    this.wanted = new Map(members.map((member) => [this.peerOf(member.key), member]));
  }

  setLink(peer: number, up: boolean): void {
    if (up) this.down.delete(peer);
    else this.down.add(peer);
  }

  isDown(peer: number): boolean {
    return this.down.has(peer) || !this.wanted.has(peer);
  }
}
