import { fromHex, type Hex, toHex } from '../../sdk/protocol/bytes.js';
import { decodeCommand, type Slot } from '../../sdk/protocol/command.js';
import { chainHash, PATHS, type Path } from '../../sdk/protocol/commitment.js';
import { hashResults } from '../../sdk/protocol/results.js';
import type { Commitment, CommitmentStore, Tip } from '../execution/ports.js';
import { HAS_DIGEST } from './bodies.js';
import { type Database, hasTable, type Statement } from './database.js';
import { PrunedError } from './floor.js';
import { type Integrity, untilBytes } from './integrity.js';

export interface StoredCommitment extends Commitment {
  /** The height of the order-batch after which the rule picked it. */
  pickedAtHeight: number;
}

export interface FullCommitment extends StoredCommitment {
  /** The signed command. `requestsOf` gives its requests. */
  body: Uint8Array;
}

interface Row {
  position: number;
  digest: Uint8Array;
  proposer: Uint8Array;
  sequence: number;
  path: number;
  timestamp: number;
  picked_at: number;
  chain: Uint8Array;
  results: Uint8Array;
  previous: Uint8Array | null;
}

type FullRow = Row & { body: Uint8Array | null };

const COLUMNS = 'c.*, (SELECT chain FROM commitments WHERE position = c.position - 1) AS previous';
const PLAIN = `SELECT ${COLUMNS} FROM commitments c`;
const FULL = `SELECT ${COLUMNS}, body FROM commitments c LEFT JOIN commands ON id = command`;

const parse = (row: Row, floor: Tip): StoredCommitment => ({
  position: row.position,
  digest: toHex(row.digest),
  path: PATHS[row.path] as Path,
  timestamp: row.timestamp,
  resultsHash: hashResults(row.results),
  proposer: toHex(row.proposer),
  sequence: row.sequence,
  results: row.results,
  previous: row.previous && row.position > floor.position + 1 ? toHex(row.previous) : floor.chain,
  chain: toHex(row.chain),
  pickedAtHeight: row.picked_at,
});

/** Undefined unless the row hashes to its chain value. */
function parseSound(row: Row, floor: Tip): StoredCommitment | undefined {
  const commitment = parse(row, floor);
  const isSound = commitment.path && chainHash(commitment.previous, commitment) === commitment.chain;
  return isSound ? commitment : undefined;
}

export class CommitmentTable implements CommitmentStore {
  private readonly insert: Statement;
  private readonly update: Statement;
  private readonly selectLast: Statement<Row>;
  private readonly selectAt: Statement<Row>;
  private readonly selectBySlot: Statement<Row>;
  private readonly selectPosition: Statement<{ position: number }>;
  private readonly selectSequence: Statement<{ sequence: number }>;
  private readonly selectChains: Statement<{ chain: Uint8Array }>;
  private readonly selectPage: Statement<FullRow>;
  private readonly selectProposerPage: Statement<FullRow>;

  constructor(
    database: Database,
    private readonly integrity: Integrity,
  ) {
    this.insert = database.prepare('INSERT INTO commitments VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)');
    this.update = database.prepare('UPDATE commitments SET results = ?, chain = ? WHERE position = ?');
    this.selectLast = database.prepare(`${PLAIN} ORDER BY position DESC LIMIT 1`);
    this.selectAt = database.prepare(`${PLAIN} WHERE position = ?`);
    this.selectBySlot = database.prepare(`${PLAIN} WHERE proposer = ? AND sequence = ?`);
    this.selectPosition = database.prepare(`SELECT position FROM commitments WHERE ${HAS_DIGEST}`);
    const committed = 'ifnull((SELECT max(sequence) FROM commitments WHERE proposer = :proposer), 0)';
    // A copy that is only read may be older than the table of proposers.
    const pruned = hasTable(database, 'proposers')
      ? 'ifnull((SELECT sequence FROM proposers WHERE proposer = :proposer), 0)'
      : '0';
    this.selectSequence = database.prepare(`SELECT max(${committed}, ${pruned}) AS sequence`);
    this.selectChains = database.prepare(
      'SELECT chain FROM commitments WHERE position >= ? ORDER BY position LIMIT ?',
    );
    this.selectPage = database.prepare(`${FULL} WHERE position >= ? ORDER BY position LIMIT ?`);
    this.selectProposerPage = database.prepare(
      `${FULL} WHERE proposer = ? AND sequence >= ? ORDER BY sequence LIMIT ?`,
    );
  }

  add(commitment: Commitment, bodyId: number, pickedAtHeight: number): void {
    const { position, digest, proposer, sequence, path, timestamp, chain, results } = commitment;
    this.insert.run(
      position,
      bodyId,
      fromHex(digest),
      fromHex(proposer),
      sequence,
      PATHS.indexOf(path),
      timestamp,
      pickedAtHeight,
      fromHex(chain),
      results,
    );
  }

  replaceResults(position: number, results: Uint8Array, chain: Hex): void {
    this.update.run(results, fromHex(chain), position);
  }

  /** Like `at`, `inSlot` and `positionOf`, it finds nothing that is pruned. */
  last(): StoredCommitment | undefined {
    return this.kept(this.selectLast.get());
  }

  /** Known even if every commitment is pruned. */
  tip(): Tip {
    const { position, chain, timestamp } = this.last() ?? this.integrity.floor;
    return { position, chain, timestamp };
  }

  at(position: number): StoredCommitment | undefined {
    return this.kept(this.selectAt.get(position));
  }

  inSlot({ proposer, sequence }: Slot): StoredCommitment | undefined {
    return this.kept(this.selectBySlot.get(fromHex(proposer), sequence));
  }

  /** The slot is used, and what became of it is no longer known here. */
  isPruned({ proposer, sequence }: Slot): boolean {
    const { floor } = this.integrity;
    if (floor.position === 0 || sequence > this.lastSequence(proposer)) return false;
    return (this.selectBySlot.get(fromHex(proposer), sequence)?.position ?? 0) <= floor.position;
  }

  positionOf(digest: Hex): number | undefined {
    const position = this.selectPosition.get({ digest: fromHex(digest) })?.position;
    return position && position > this.integrity.floor.position ? position : undefined;
  }

  lastSequence(proposer: Hex): number {
    return this.selectSequence.get({ proposer: fromHex(proposer) })?.sequence ?? 0;
  }

  chains(first: number, count: number): Hex[] {
    return this.selectChains.all(first, count).map(({ chain }) => toHex(chain));
  }

  /**
   * Commitments with their bodies. The page ends with the one that reaches `maxBytes`, or before a damaged one.
   * Throws a PrunedError if it would start with a gap.
   */
  page(from: number, limit: number, maxBytes: number, proposer?: Hex): FullCommitment[] {
    const first =
      proposer === undefined
        ? from
        : this.firstSequenceFrom(proposer, Math.max(from, this.integrity.floor.position + 1));
    const { floor } = this.integrity;
    // Nothing is missing for a proposer that had no command before the floor.
    if (from <= floor.position && (proposer === undefined || first > 1))
      throw new PrunedError(`position ${from}`, floor);
    const rows = () =>
      proposer === undefined
        ? this.selectPage.iterate(from, limit)
        : this.selectProposerPage.iterate(fromHex(proposer), first, limit);
    const nameOf = (index: number): string =>
      proposer === undefined
        ? `position ${first + index}`
        : `command ${first + index} of proposer ${proposer}`;
    const read = (row: FullRow, index: number): FullCommitment | undefined => {
      const commitment = parseSound(row, this.integrity.floor);
      if (!commitment || !row.body || row[proposer === undefined ? 'position' : 'sequence'] !== first + index)
        return undefined;
      const command = decodeCommand(this.integrity.clusterId, row.body);
      const fits =
        command.digest === commitment.digest &&
        command.proposer === commitment.proposer &&
        command.sequence === commitment.sequence;
      return fits ? Object.assign(commitment, { body: row.body }) : undefined;
    };
    return this.integrity.page(
      nameOf,
      rows,
      read,
      untilBytes(maxBytes, ({ body, results }) => body.length + results.length),
    );
  }

  private kept(row: Row | undefined): StoredCommitment | undefined {
    if (!row || row.position <= this.integrity.floor.position) return undefined;
    return this.integrity.checked(`position ${row.position}`, () => parseSound(row, this.integrity.floor));
  }

  /** Positions rise with a proposer's sequence numbers, so a binary search saves a second index. */
  private firstSequenceFrom(proposer: Hex, position: number): number {
    let [low, high] = [1, this.lastSequence(proposer) + 1];
    while (low < high) {
      const sequence = Math.floor((low + high) / 2);
      if ((this.selectBySlot.get(fromHex(proposer), sequence)?.position ?? 0) < position) low = sequence + 1;
      else high = sequence;
    }
    return low;
  }
}
