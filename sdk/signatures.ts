// Checks replicas' signatures. What is known here is shared by all clients of the process.

import { createVerifier } from './platform/ed25519.js';
import { isUsableKey, isWellFormed } from './platform/ed25519-rules.js';
import type { Verifier } from './platform/types.js';
import { fromHex, type Hex } from './protocol/bytes.js';
import { faultsTolerated } from './protocol/cluster.js';
import { type Checkpoint, checkpointStatement } from './protocol/commitment.js';
import { type Epoch, keyOf, type Verify } from './protocol/epochs/epoch.js';
import type { ReplicaSignature } from './protocol/frames.js';

const CACHED = 256;
const REFUSE_ALL: Verifier = { verify: () => false, verifyNow: () => false };

function cached<T>(cache: Map<string, T>, name: string, create: () => T): T {
  const known = cache.get(name);
  if (known) return known;
  if (cache.size >= CACHED) cache.delete(cache.keys().next().value as string);
  const made = create();
  cache.set(name, made);
  return made;
}

const verifiers = new Map<Hex, Verifier>();

/** Accepts exactly what replicas accept. Whatever libraries differ on is refused before one sees it. */
export function verifierOf(publicKey: Hex | undefined): Verifier {
  if (publicKey === undefined) return REFUSE_ALL;
  return cached(verifiers, publicKey, () => {
    const key = fromHex(publicKey);
    if (!isUsableKey(key)) return REFUSE_ALL;
    const { verify, verifyNow } = createVerifier(key);
    return {
      verify: (message, signature) => isWellFormed(signature) && verify(message, signature),
      verifyNow: (message, signature) => isWellFormed(signature) && verifyNow(message, signature),
    };
  });
}

export const verifyNow: Verify = (key, message, signature) => verifierOf(key).verifyNow(message, signature);

/** The valid signatures of one checkpoint that have been seen. It stops at f+1. */
export class CheckpointSignatures {
  private readonly valid: ReplicaSignature[] = [];
  private readonly statement: Uint8Array;
  private turn: Promise<unknown> = Promise.resolve();

  constructor(
    /** That of the checkpoint's positions. */
    private readonly cluster: Epoch,
    checkpoint: Checkpoint,
  ) {
    this.statement = checkpointStatement(cluster.id, checkpoint);
  }

  get isComplete(): boolean {
    return this.valid.length > faultsTolerated(this.cluster.replicas.length);
  }

  /** By rising replica, and the caller's own to keep. */
  list(): ReplicaSignature[] {
    return this.valid.map(({ replica, signature }) => ({ replica, signature }));
  }

  /** Resolves to the replicas whose signature was checked and is bad. Offers take turns, so none is checked twice. */
  offer(signatures: readonly ReplicaSignature[]): Promise<number[]> {
    const checked = this.turn.then(() => this.check(signatures));
    this.turn = checked;
    return checked;
  }

  private async check(signatures: readonly ReplicaSignature[]): Promise<number[]> {
    const forgers: number[] = [];
    for (const { replica, signature } of signatures) {
      if (this.isComplete) break;
      if (forgers.includes(replica) || this.valid.some((known) => known.replica === replica)) continue;
      const verifier = verifierOf(keyOf(this.cluster, replica));
      if (await verifier.verify(this.statement, fromHex(signature))) this.valid.push({ replica, signature });
      else forgers.push(replica);
      this.valid.sort((a, b) => a.replica - b.replica);
    }
    return forgers;
  }
}

const checkpoints = new Map<string, CheckpointSignatures>();

export function signaturesOf(cluster: Epoch, checkpoint: Checkpoint): CheckpointSignatures {
  const name = `${checkpoint.first}/${checkpoint.count}/${checkpoint.root}${cluster.epochId}`;
  return cached(checkpoints, name, () => new CheckpointSignatures(cluster, checkpoint));
}
