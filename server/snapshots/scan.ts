// Takes one snapshot, a slice at a time, while execution goes on. After a crash it resumes at the last whole chunk.
import { NO_BYTES, sha256 } from '../../sdk/protocol/bytes.js';
import { decode, encode, Writer } from '../../sdk/protocol/codec.js';
import type { FrozenEntry } from '../storage/application-state.js';
import type { ChunkName, SnapshotRow } from '../storage/snapshots.js';
import {
  encodeChunk,
  type Header,
  type Manifest,
  proposerRow,
  type Row,
  readHeader,
  SECTION,
  sizeOfRow,
  writeHeader,
} from './format.js';
import type { Surroundings } from './ports.js';

/** Reading a row takes about as long as copying, hashing and writing so many bytes. */
const ROW_BYTES = 512;
const ZERO = Uint8Array.of(0);

type Parts = Pick<Surroundings, 'store' | 'chunkBytes'>;

export class Scan {
  readonly id: number;
  readonly header: Header;
  private readonly chunks: ChunkName[];
  private section: number;
  /** The next key to read. */
  private from: Uint8Array;
  /** The state's last key when the scan began. Later ones need neither reading nor saving. */
  private readonly last: Uint8Array | undefined;
  private rows: Row[] = [];
  private rowBytes = 0;

  /** Call before anything after `header` is executed. The first two sections are small, and are stored at once. */
  static begin(parts: Parts, header: Header, decisions: Row[], parked: Row[]): Scan {
    const { snapshots, applicationState } = parts.store;
    const bytes = encode(header, writeHeader);
    const resume = encodeResume(SECTION.decisions, NO_BYTES, applicationState.lastKey());
    const scan = new Scan(parts, { id: snapshots.add('scanning', bytes), header: bytes, resume });
    for (const rows of [decisions, parked]) {
      for (const row of rows) if (scan.add(row)) scan.closeChunk();
      scan.closeSection();
    }
    return scan;
  }

  constructor(
    private readonly parts: Parts,
    { id, header, resume }: Pick<SnapshotRow, 'id' | 'header' | 'resume'>,
  ) {
    this.id = id;
    this.header = decode(header, readHeader);
    this.chunks = [...parts.store.snapshots.chunkNames(id).values()];
    [this.section, this.from, this.last] = decode(
      resume ?? NO_BYTES,
      (reader) => [reader.u8(), reader.bytes(), reader.optional(() => reader.bytes())] as const,
    );
    this.freeze();
  }

  get size(): number {
    return this.chunks.reduce((bytes, { size }) => bytes + size, 0);
  }

  /** Works through about so many bytes. Returns the manifest once it is whole. */
  advance(bytes: number): Manifest | undefined {
    const { tally } = this.parts.store;
    const { header } = this;
    const folded = tally.folded();
    const through = Math.min(header.position, folded + Math.ceil(bytes / ROW_BYTES / 2));
    tally.fold(through);
    if (through < header.position) return undefined;
    for (let left = bytes; this.section <= SECTION.state; ) {
      if (left <= 0) return undefined;
      let [isFull, isOver] = [false, true];
      for (const { key, value } of this.entries()) {
        this.from = Buffer.concat([key, ZERO]);
        isFull = value !== null && this.add({ key, value });
        left -= ROW_BYTES + (value?.length ?? 0);
        isOver = !isFull && left > 0;
        if (!isOver) break;
      }
      if (isOver) this.closeSection();
      else if (isFull) this.closeChunk();
    }
    return { header, chunks: this.chunks };
  }

  abandon(): void {
    this.parts.store.snapshots.update(this.id, { stage: 'dropped' });
    this.parts.store.applicationState.frozen = undefined;
  }

  private *entries(): Generator<FrozenEntry> {
    const { tally, applicationState } = this.parts.store;
    const { id, from, last } = this;
    if (this.section === SECTION.proposers)
      for (const { proposer, sequence } of tally.proposers(from)) yield proposerRow(proposer, sequence);
    else if (last) yield* applicationState.frozenEntries({ snapshot: id, from, last });
  }

  /** True if the chunk is full. */
  private add(row: Row): boolean {
    this.rows.push(row);
    this.rowBytes += sizeOfRow(row);
    return this.rowBytes >= this.parts.chunkBytes;
  }

  private closeChunk(): void {
    const { snapshots } = this.parts.store;
    const bytes = encodeChunk(this.rows.splice(0));
    this.rowBytes = 0;
    if (bytes.length > 0) {
      const name = { section: this.section, hash: sha256(bytes), size: bytes.length };
      snapshots.addChunk(this.id, this.chunks.push(name) - 1, name, bytes);
    }
    this.save();
  }

  private closeSection(): void {
    this.closeChunk();
    this.section++;
    this.from = NO_BYTES;
    this.save();
  }

  private save(): void {
    this.parts.store.snapshots.update(this.id, { resume: encodeResume(this.section, this.from, this.last) });
    this.freeze();
  }

  /** From the last stored chunk on, since the rows read after it are read again after a crash. */
  private freeze(): void {
    const { id, section, last } = this;
    const from = section === SECTION.state ? this.from : NO_BYTES;
    this.parts.store.applicationState.frozen =
      last && section <= SECTION.state ? { snapshot: id, from, last } : undefined;
  }
}

const encodeResume = (section: number, from: Uint8Array, last: Uint8Array | undefined): Uint8Array =>
  new Writer()
    .u8(section)
    .bytes(from)
    .optional(last, (out, key) => out.bytes(key))
    .finish();
