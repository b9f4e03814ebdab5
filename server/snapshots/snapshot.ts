// One stored snapshot whose manifest is known.
import { decode, encode, Writer } from '../../sdk/protocol/codec.js';
import {
  type MemberSignature,
  readMemberSignatures,
  writeMemberSignatures,
} from '../../sdk/protocol/epochs/switch.js';
import type { ChunkName, SnapshotRow, SnapshotTables, Stage } from '../storage/snapshots.js';
import {
  decodeManifest,
  encodeManifest,
  type Header,
  type Manifest,
  nameOf,
  type Row,
  rowsOf,
  type SnapshotName,
} from './format.js';
import type { SignedName } from './messages.js';

export const encodeBodyIds = (ids: readonly number[]): Uint8Array =>
  new Writer().list(ids, (out, id) => out.u64(id)).finish();

export class Snapshot implements Manifest {
  readonly id: number;
  readonly header: Header;
  readonly chunks: ChunkName[];
  readonly name: SnapshotName;
  stage: Stage;
  /** Verified before they were stored, and by rising place. */
  signatures: MemberSignature[];
  /** Of the parked picks, in their order. */
  bodyIds: number[];

  /** Those that can be read from start to end, oldest first. */
  static whole(tables: SnapshotTables): Snapshot[] {
    const rows = tables.all().filter(({ stage }) => stage === 'whole' || stage === 'kept');
    return rows.map((row) => new Snapshot(tables, row));
  }

  constructor(
    private readonly tables: SnapshotTables,
    { id, stage, manifest, signatures, bodies }: SnapshotRow,
  ) {
    const { header, chunks } = decodeManifest(manifest as Uint8Array);
    this.id = id;
    this.stage = stage;
    this.header = header;
    this.chunks = chunks;
    this.name = nameOf(this);
    this.signatures = signatures.length > 0 ? decode(signatures, readMemberSignatures) : [];
    this.bodyIds =
      bodies.length > 0 ? decode(bodies, (reader) => reader.list(bodies.length, () => reader.u64())) : [];
  }

  get signedName(): SignedName {
    return { ...this.name, signatures: this.signatures };
  }

  get manifest(): Uint8Array {
    return encodeManifest(this);
  }

  /** Throws a DamageError if it is not as the manifest says. */
  chunk(number: number): Uint8Array | undefined {
    const name = this.chunks[number];
    return name && this.tables.chunk(this.id, number, name.hash);
  }

  *rows(section: number): Generator<Row> {
    for (const [number, name] of this.chunks.entries())
      if (name.section === section) yield* rowsOf(this.tables.chunk(this.id, number, name.hash));
  }

  /** True if one of them was new. */
  addSignatures(more: Iterable<MemberSignature>): boolean {
    const { length } = this.signatures;
    const byPlace = new Map([...more, ...this.signatures].map((one) => [one.place, one]));
    if (byPlace.size === length) return false;
    this.signatures = [...byPlace.values()].sort((a, b) => a.place - b.place);
    this.tables.update(this.id, { signatures: encode(this.signatures, writeMemberSignatures) });
    return true;
  }

  setBodyIds(ids: number[]): void {
    this.bodyIds = ids;
    this.tables.update(this.id, { bodies: encodeBodyIds(ids) });
  }

  setStage(stage: Stage): void {
    this.stage = stage;
    this.tables.update(this.id, { stage });
  }
}
