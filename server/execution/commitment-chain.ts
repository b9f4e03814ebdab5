import { ZERO_HASH } from '../../sdk/protocol/bytes.js';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { type Checkpoint, chainHash } from '../../sdk/protocol/commitment.js';
import { MerkleTree } from '../../sdk/protocol/merkle.js';
import { hashResults } from '../../sdk/protocol/results.js';
import type { Verdict } from '../../sdk/protocol/sealing/record.js';
import type { BodyStore } from '../mempool/ports.js';
import type { Picked } from '../ordering/types.js';
import type { CommandRunner, Commitment, CommitmentStore } from './ports.js';
import { resultsOf } from './results-of.js';

export interface CommitmentBatch {
  checkpoint: Checkpoint;
  commitments: Commitment[];
  tree: MerkleTree;
}

/** Gives each command its position, runs it, and links it to the one before. */
export class CommitmentChain {
  private last: Commitment | undefined;
  private batch: Commitment[] = [];

  constructor(
    private readonly cluster: Cluster,
    private readonly store: { commitments: CommitmentStore; bodies: BodyStore },
    private readonly runner: CommandRunner | undefined,
  ) {
    this.last = store.commitments.last();
  }

  get position(): number {
    return this.last?.position ?? 0;
  }

  append(pick: Picked, bodyId: number, pickedAtHeight: number, verdict?: Verdict): void {
    const { bodies, commitments } = this.store;
    const { proposer, sequence, digest, path } = pick;
    const position = this.position + 1;
    const previous = this.last?.chain ?? ZERO_HASH;
    const timestamp = Math.max(pick.timestamp, this.last?.timestamp ?? 0);
    const readBody = (): Uint8Array => bodies.read(bodyId, digest);
    const results = resultsOf(this.cluster, this.runner, {
      proposer,
      sequence,
      position,
      timestamp,
      verdict,
      readBody,
    });
    const resultsHash = hashResults(results);
    const chain = chainHash(previous, { position, digest, path, timestamp, resultsHash });
    this.last = {
      position,
      digest,
      path,
      timestamp,
      resultsHash,
      proposer,
      sequence,
      results,
      previous,
      chain,
    };
    commitments.add(this.last, bodyId, pickedAtHeight);
    bodies.settle(bodyId);
    this.batch.push(this.last);
  }

  /** What was appended since the last call, if anything. */
  closeBatch(): CommitmentBatch | undefined {
    const commitments = this.batch;
    const first = commitments[0]?.position;
    if (first === undefined) return undefined;
    this.batch = [];
    const tree = new MerkleTree(commitments.map(({ chain }) => chain));
    return { checkpoint: { first, count: commitments.length, root: tree.root }, commitments, tree };
  }
}
