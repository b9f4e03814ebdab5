import { type Hex, utf8 } from '../../sdk/protocol/bytes.js';
import { type Checkpoint, chainHash } from '../../sdk/protocol/commitment.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { resultsOfSwitch } from '../../sdk/protocol/epochs/switch.js';
import { MerkleTree } from '../../sdk/protocol/merkle.js';
import { encodeResults, hashResults } from '../../sdk/protocol/results.js';
import type { Verdict } from '../../sdk/protocol/sealing/record.js';
import { type SignedSwitch, Switches } from '../context/switches.js';
import type { BodyStore } from '../mempool/ports.js';
import type { Picked } from '../ordering/types.js';
import type { CommandRunner, Commitment, CommitmentStore, Tip } from './ports.js';
import { resultsOf } from './results-of.js';

export interface CommitmentBatch {
  checkpoint: Checkpoint;
  commitments: Commitment[];
  tree: MerkleTree;
}

/** Gives each command its position, runs it, and links it to the one before. */
export class CommitmentChain {
  /** Set once a switch has taken effect. */
  switched: { position: number; epochId: Hex } | undefined;
  tip: Tip;
  private batch: Commitment[] = [];

  constructor(
    private readonly cluster: Epoch,
    private readonly store: { commitments: CommitmentStore; bodies: BodyStore },
    private readonly runner: CommandRunner | undefined,
    private readonly switches = new Switches(cluster),
  ) {
    this.tip = store.commitments.tip();
  }

  get position(): number {
    return this.tip.position;
  }

  append(pick: Picked, bodyId: number, pickedAtHeight: number, verdict?: Verdict): Commitment {
    const { bodies, commitments } = this.store;
    const { proposer, sequence, digest, path } = pick;
    const position = this.position + 1;
    const previous = this.tip.chain;
    const timestamp = Math.max(pick.timestamp, this.tip.timestamp);
    const readBody = (): Uint8Array => bodies.read(bodyId, digest);
    const change = this.switches.in(proposer, readBody);
    const context = { proposer, sequence, position, timestamp, epoch: this.cluster.epoch, verdict, readBody };
    const results = change
      ? this.switchAt(position, timestamp, change)
      : resultsOf(this.cluster, this.runner, context);
    const resultsHash = hashResults(results);
    const chain = chainHash(previous, { position, digest, path, timestamp, resultsHash });
    const commitment = {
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
    this.tip = commitment;
    commitments.add(commitment, bodyId, pickedAtHeight);
    bodies.settle(bodyId);
    this.batch.push(commitment);
    return commitment;
  }

  /** A switch never reaches the application, which could be led to give a refused one the result of a true one. */
  private switchAt(
    position: number,
    timestamp: number,
    { epochId, plan, isCurrent }: SignedSwitch,
  ): Uint8Array {
    const refusal = (reason: string): Uint8Array => encodeResults([{ refused: true, value: utf8(reason) }]);
    if (!isCurrent || this.switched) return refusal('another switch came first');
    if (timestamp > plan.deadline) return refusal('the plan has expired');
    this.switched = { position, epochId };
    return resultsOfSwitch(epochId);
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
