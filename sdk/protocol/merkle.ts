// A Merkle tree over chain values. A node without a sibling moves up as it is, which is unambiguous
// because the number of leaves is signed with the root.
import { type Hex, sha256 } from './bytes.js';
import { Writer } from './codec.js';

// A leaf is a hash of bytes that start with a letter, so no leaf can pass for a node.
const node = (left: Hex, right: Hex): Hex => sha256(new Writer(65).u8(1).hex(left).hex(right).finish());

export class MerkleTree {
  readonly root: Hex;
  private readonly levels: (readonly Hex[])[] = [];

  constructor(leaves: readonly Hex[]) {
    let level = leaves;
    while (level.length > 1) {
      this.levels.push(level);
      const above: Hex[] = [];
      for (let i = 0; i < level.length; i += 2) {
        const left = level[i] as Hex;
        const right = level[i + 1];
        above.push(right === undefined ? left : node(left, right));
      }
      level = above;
    }
    if (level[0] === undefined) throw new RangeError('a Merkle tree needs a leaf');
    this.root = level[0];
  }

  /** The siblings on the way from a leaf to the root. */
  proof(index: number): Hex[] {
    return this.levels.flatMap((level, depth) => level[(index >> depth) ^ 1] ?? []);
  }
}

/** The root that a proof leads to, or undefined if it does not fit leaf `index` of `count`. */
export function rootFromProof(
  leaf: Hex,
  index: number,
  count: number,
  proof: readonly Hex[],
): Hex | undefined {
  if (index < 0 || index >= count) return undefined;
  let hash = leaf;
  let used = 0;
  for (let at = index, width = count; width > 1; at >>>= 1, width = Math.ceil(width / 2)) {
    if (at % 2 === 0 && at + 1 === width) continue;
    const sibling = proof[used++];
    if (sibling === undefined) return undefined;
    hash = at % 2 === 0 ? node(hash, sibling) : node(sibling, hash);
  }
  return used === proof.length ? hash : undefined;
}
