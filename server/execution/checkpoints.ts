// Signs what this replica executed, and gathers f more signatures so that it can serve whole receipts alone.

import { NO_BYTES } from '../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import { type Checkpoint, checkpointStatement } from '../../sdk/protocol/commitment.js';
import { type Context, FIRST_GUEST, type Link } from '../context/context.js';
import { Pursuit } from '../context/pursuit.js';
import { verifySignature } from '../crypto/ed25519.js';
import {
  decodeCheckpointMessage,
  encodeCheckpointMessage,
  MAX_PAGE_CHECKPOINTS,
} from './checkpoint-messages.js';
import { Divergence } from './divergence.js';
import type { CheckpointSignature, CheckpointStore, SignedCheckpoint } from './ports.js';

/** Signatures kept from each peer that is ahead. Older ones are fetched when they are needed. */
const MAX_EARLY = 64;
/** Signatures wait for a ride, so one is not asked for sooner. */
const LAZY_SIGNATURE_MS = 80;

export class Checkpoints {
  /** Every position up to here has a receipt. */
  receiptPosition: number;
  private readonly early = new Map<number, SignedCheckpoint[]>();
  private readonly divergence: Divergence;
  private readonly pursuit: Pursuit;

  constructor(
    private readonly context: Context,
    private readonly link: Link,
    private readonly store: CheckpointStore,
    private position: number,
  ) {
    this.receiptPosition = this.findReceiptPosition();
    this.divergence = new Divergence(context);
    this.pursuit = new Pursuit(context, context.self, context.isMember ? LAZY_SIGNATURE_MS : 0);
  }

  /** Returns this replica's signature. A learner's would count for nothing, so it is empty. */
  sign(checkpoint: Checkpoint, urgent: boolean): Uint8Array {
    const { cluster, key, self, isMember } = this.context;
    const signature = isMember ? key.sign(checkpointStatement(cluster.id, checkpoint)) : NO_BYTES;
    const { first, count, root } = checkpoint;
    const signed = { first, count, root, signatures: isMember ? [{ replica: self, signature }] : [] };
    this.store.save(signed, false);
    this.position = first + count - 1;
    if (isMember)
      this.link[urgent ? 'broadcast' : 'broadcastLazily'](
        encodeCheckpointMessage({ kind: 'signed', checkpoint: signed }),
      );
    for (const [peer, waiting] of this.early) {
      // An honest peer signs a checkpoint once, and this work is charged to nobody, so only its first is checked.
      const theirs = waiting.find((early) => early.first <= this.position);
      if (!theirs) continue;
      this.early.set(
        peer,
        waiting.filter((early) => early.first > this.position),
      );
      this.compare(peer, theirs);
    }
    return signature;
  }

  receive(from: number, bytes: Uint8Array): void {
    const message = decodeCheckpointMessage(bytes, this.context.replicas);
    if (message.kind === 'fetch-signatures') {
      const checkpoints = this.store.page(message.first, MAX_PAGE_CHECKPOINTS);
      this.link.send(from, encodeCheckpointMessage({ kind: 'signatures', checkpoints }));
    } else if (message.kind === 'signatures') {
      this.pursuit.answered(from, this.takePage(from, message.checkpoints), this.receiptPosition);
    } else if (message.checkpoint.first <= this.position) {
      this.compare(from, message.checkpoint);
    } else {
      this.early.set(from, [...(this.early.get(from) ?? []).slice(1 - MAX_EARLY), message.checkpoint]);
    }
  }

  advance(): void {
    if (this.receiptPosition < this.store.prunedThrough) this.receiptPosition = this.findReceiptPosition();
    const peer = this.pursuit.next(this.receiptPosition, this.receiptPosition < this.position);
    if (peer === undefined) return;
    this.link.send(
      peer,
      encodeCheckpointMessage({ kind: 'fetch-signatures', first: this.receiptPosition + 1 }),
    );
  }

  /** Returns how many got their receipt. The page ends with the first that is of no use, so a false one costs one check. */
  private takePage(from: number, page: readonly SignedCheckpoint[]): number {
    let gain = 0;
    for (const checkpoint of page) {
      const before = this.receiptPosition;
      if (checkpoint.first <= before) continue;
      this.compare(from, checkpoint);
      if (this.receiptPosition === before) break;
      gain++;
    }
    return gain;
  }

  private compare(from: number, theirs: SignedCheckpoint): void {
    const { faults } = this.context;
    const ours = theirs.first > this.context.cluster.after ? this.store.covering(theirs.first) : undefined;
    if (!ours) return;
    if (ours.first !== theirs.first || ours.count !== theirs.count || ours.root !== theirs.root) {
      // A guest signs nothing here, but passes on the signatures of members that may be gone.
      const signers = from < FIRST_GUEST ? [from] : theirs.signatures.map(({ replica }) => replica);
      for (const signer of new Set(signers)) if (!this.noteDissent(signer, theirs, ours)) break;
      return;
    }
    this.divergence.agreed(from, theirs.first);

    const before = ours.signatures.length;
    for (const offered of theirs.signatures) {
      const isWanted = ours.signatures.length <= faults || this.helpsOldClients(ours, offered);
      if (!isWanted || ours.signatures.some(({ replica }) => replica === offered.replica)) continue;
      if (!this.isValid(ours, offered)) break;
      ours.signatures.push(offered);
    }
    if (ours.signatures.length === before) return;
    ours.signatures.sort((a, b) => a.replica - b.replica);
    this.store.save(ours, ours.signatures.length > faults);
    if (ours.first === this.receiptPosition + 1) this.receiptPosition = this.findReceiptPosition();
  }

  /** Clients of version 0.1.0 count only keys of the first file, and need f+1 by that file. */
  private helpsOldClients({ signatures }: SignedCheckpoint, offered: CheckpointSignature): boolean {
    const { cluster } = this.context;
    let first = cluster;
    while (first.previous) first = first.previous;
    const { length } = first.replicas;
    const isFirst = ({ replica }: CheckpointSignature): boolean =>
      (cluster.numbers[replica] ?? length) < length;
    return isFirst(offered) && signatures.filter(isFirst).length <= faultsTolerated(length);
  }

  private noteDissent(from: number, theirs: SignedCheckpoint, ours: SignedCheckpoint): boolean {
    const { context } = this;
    const against = theirs.signatures.find(({ replica }) => replica === from);
    if (!against || !this.isValid(theirs, against)) return false;
    const earlier = ours.signatures.find(({ replica }) => replica === from);
    if (earlier && ours.first === theirs.first) {
      const { id } = context.cluster;
      const first = { statement: checkpointStatement(id, ours), signature: earlier.signature };
      const second = { statement: checkpointStatement(id, theirs), signature: against.signature };
      context.keepConflict({ kind: 'checkpoint', replica: from, first, second });
    }
    this.divergence.contradicted(from, ours);
    return true;
  }

  private isValid(checkpoint: Checkpoint, { replica, signature }: CheckpointSignature): boolean {
    const { id, replicas } = this.context.cluster;
    const key = replicas[replica]?.key;
    return key !== undefined && verifySignature(key, checkpointStatement(id, checkpoint), signature);
  }

  private findReceiptPosition(): number {
    return (this.store.firstIncomplete() ?? this.position + 1) - 1;
  }
}
