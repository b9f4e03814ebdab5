// Puts receipts together from the stored checkpoints.

import { toHex } from '../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { Checkpoint } from '../../sdk/protocol/commitment.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { MerkleTree } from '../../sdk/protocol/merkle.js';
import type { Receipt } from '../../sdk/protocol/receipt.js';
import type { Store } from '../storage/store.js';

const CACHED_TREES = 16;

export class Receipts {
  private readonly trees = new Map<number, MerkleTree>();

  constructor(
    private readonly epochs: Epochs,
    private readonly store: Store,
  ) {}

  /** Undefined until the position is executed here and f other replicas have signed it too. */
  at(position: number): Receipt | undefined {
    const signed = this.store.checkpoints.covering(position);
    const { id, replicas, numbers } = this.epochs.at(position);
    if (!signed || signed.signatures.length <= faultsTolerated(replicas.length)) return undefined;
    const commitment = this.store.commitments.at(position);
    if (!commitment) return undefined;
    const { digest, path, timestamp, resultsHash, previous } = commitment;
    const { first, count, root } = signed;
    return {
      format: 1,
      cluster: id,
      position,
      digest,
      path,
      timestamp,
      resultsHash,
      previous,
      proof: this.tree(signed).proof(position - first),
      checkpoint: { first, count, root },
      signatures: signed.signatures
        .map(({ replica, signature }) => ({
          replica: numbers[replica] as number,
          signature: toHex(signature),
        }))
        .sort((a, b) => a.replica - b.replica),
    };
  }

  tree({ first, count, root }: Checkpoint): MerkleTree {
    const tree = this.trees.get(first) ?? new MerkleTree(this.store.commitments.chains(first, count));
    this.store.integrity.checked(`the checkpoint of position ${first}`, () => tree.root === root);
    this.remember(first, tree);
    return tree;
  }

  /** Most receipts are asked for just after execution, which has built the tree already. */
  remember(first: number, tree: MerkleTree): void {
    this.trees.set(first, tree);
    for (const oldest of this.trees.keys()) {
      if (this.trees.size <= CACHED_TREES) break;
      this.trees.delete(oldest);
    }
  }
}
