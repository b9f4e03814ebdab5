// A peer's snapshot on its way in. Each piece is checked as it comes, and stored, so that a crash loses none.
import { fromHex, NO_BYTES, sha256 } from '../../sdk/protocol/bytes.js';
import { encode } from '../../sdk/protocol/codec.js';
import { decodeCommand, signatureOf } from '../../sdk/protocol/command.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { CertificateVerifier } from '../crypto/certificates.js';
import { verifySignature } from '../crypto/ed25519.js';
import { createVerifier } from '../crypto/scheme.js';
import type { PickAt } from '../execution/ports.js';
import { decodeLog, logStatement } from '../mempool/log.js';
import { ifReadable } from '../storage/integrity.js';
import { BODY } from '../storage/staging.js';
import type { Store } from '../storage/store.js';
import {
  decodeManifest,
  firstLogsOf,
  hashOfManifest,
  parkedIn,
  rowsOf,
  SECTION,
  sequenceIn,
  writeHeader,
} from './format.js';
import type { Piece, SignedName } from './messages.js';
import { Snapshot } from './snapshot.js';

/** `late` is a piece that was not missing. */
export type Intake = 'new' | 'late' | 'bad';

export class Download {
  /** Of the chunks that are here. */
  bytes = 0;
  private missing = new Set<number>();
  private parked: PickAt[] | undefined;
  private verifier: CertificateVerifier | undefined;

  /** `name` has f+1 valid signatures. Nothing is staged, but for what an earlier run stored of `snapshot`. */
  constructor(
    private readonly store: Store,
    readonly epoch: Epoch,
    readonly name: SignedName,
    public snapshot?: Snapshot,
  ) {
    if (snapshot) this.takeStock(snapshot);
  }

  get isWhole(): boolean {
    return this.wanted().next().done === true;
  }

  *wanted(): Generator<Piece> {
    const { snapshot } = this;
    if (!snapshot) return yield { part: 'manifest', author: 0, index: 0 };
    for (const index of this.missing) yield { part: 'chunk', author: 0, index };
    for (const [author, { agreed }] of snapshot.header.cursors.entries()) {
      const index = this.nextLog(snapshot, author);
      if (index <= agreed) yield { part: 'logs', author, index };
    }
    const index = this.nextBody();
    if (this.missing.size === 0 && index < this.parkedOf(snapshot).length)
      yield { part: 'bodies', author: 0, index };
  }

  take({ part, author, index }: Piece, items: readonly Uint8Array[]): Intake {
    const { snapshot } = this;
    const [first] = items;
    if (!first) return 'bad';
    if (part === 'manifest') return snapshot ? 'late' : this.takeManifest(first);
    if (!snapshot) return 'late';
    if (part === 'chunk') return this.missing.has(index) ? this.takeChunk(snapshot, index, first) : 'late';
    if (part === 'logs')
      return index === this.nextLog(snapshot, author)
        ? this.takeLogs(snapshot, author, index, items)
        : 'late';
    return this.missing.size === 0 && index === this.nextBody()
      ? this.takeBodies(snapshot, index, items)
      : 'late';
  }

  private takeStock({ id, chunks }: Snapshot): void {
    const held = this.store.snapshots.chunkNames(id);
    this.missing = new Set([...chunks.keys()].filter((number) => !held.has(number)));
    this.bytes = [...held.values()].reduce((bytes, { size }) => bytes + size, 0);
  }

  private takeManifest(manifest: Uint8Array): Intake {
    if (hashOfManifest(manifest) !== this.name.manifest) return 'bad';
    const { snapshots } = this.store;
    const id = snapshots.add('joining', encode(decodeManifest(manifest).header, writeHeader));
    snapshots.update(id, { manifest });
    this.snapshot = new Snapshot(snapshots, snapshots.get(id));
    this.snapshot.addSignatures(this.name.signatures);
    this.takeStock(this.snapshot);
    return 'new';
  }

  private takeChunk({ id, chunks }: Snapshot, number: number, bytes: Uint8Array): Intake {
    const { snapshots, staging } = this.store;
    const name = chunks[number];
    if (name?.size !== bytes.length || sha256(bytes) !== name.hash) return 'bad';
    snapshots.addChunk(id, number, name, bytes);
    for (const row of rowsOf(bytes)) {
      if (name.section === SECTION.state) staging.putState(row.key, row.value);
      if (name.section === SECTION.proposers) staging.putProposer(row.key, sequenceIn(row));
    }
    this.missing.delete(number);
    this.bytes += bytes.length;
    return 'new';
  }

  private takeLogs(
    { header }: Snapshot,
    author: number,
    first: number,
    items: readonly Uint8Array[],
  ): Intake {
    const { epochId, replicas } = this.epoch;
    const count = Math.min(items.length >> 1, (header.cursors[author]?.agreed ?? 0) + 1 - first);
    this.verifier ??= createVerifier(this.epoch);
    for (let i = 0; i < count; i++) {
      const [content = NO_BYTES, proof = NO_BYTES] = items.slice(2 * i, 2 * i + 2);
      const log = ifReadable(() => decodeLog(content, replicas.length));
      if (log?.author !== author || log.number !== first + i) return 'bad';
      if (!this.verifier.verify(logStatement(epochId, log), proof)) return 'bad';
      this.store.staging.putRecord({ author, number: log.number, proof, content });
    }
    return count > 0 ? 'new' : 'bad';
  }

  private takeBodies(snapshot: Snapshot, first: number, bodies: readonly Uint8Array[]): Intake {
    for (const [i, content] of bodies.entries()) {
      const command = ifReadable(() => decodeCommand(this.epoch.id, content));
      if (!command || command.digest !== this.parkedOf(snapshot)[first + i]?.digest) return 'bad';
      if (!verifySignature(command.proposer, fromHex(command.digest), signatureOf(command))) return 'bad';
      this.store.staging.putRecord({ author: BODY, number: first + i, proof: NO_BYTES, content });
    }
    return 'new';
  }

  private nextLog({ header }: Snapshot, author: number): number {
    const last = this.store.staging.lastRecord(author);
    return last === undefined ? (firstLogsOf(header.cursors)[author] ?? 0) : last + 1;
  }

  private nextBody(): number {
    return (this.store.staging.lastRecord(BODY) ?? -1) + 1;
  }

  private parkedOf(snapshot: Snapshot): PickAt[] {
    this.parked ??= Array.from(snapshot.rows(SECTION.parked), parkedIn);
    return this.parked;
  }
}
