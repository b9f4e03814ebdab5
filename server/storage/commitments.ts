import { fromHex, type Hex, toHex, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { decodeCommand, type Slot } from '../../sdk/protocol/command.js';
import { chainHash, PATHS, type Path } from '../../sdk/protocol/commitment.js';
import { hashResults } from '../../sdk/protocol/results.js';
import type { Commitment, CommitmentStore } from '../execution/ports.js';
import { HAS_DIGEST } from './bodies.js';
import type { Database, Statement } from './database.js';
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

const parse = (row: Row): StoredCommitment => ({
  position: row.position,
  digest: toHex(row.digest),
  path: PATHS[row.path] as Path,
  timestamp: row.timestamp,
  resultsHash: hashResults(row.results),
  proposer: toHex(row.proposer),
  sequence: row.sequence,
  results: row.results,
  previous: row.previous ? toHex(row.previous) : ZERO_HASH,
  chain: toHex(row.chain),
  pickedAtHeight: row.picked_at,
});

/** Undefined unless the row hashes to its chain value. */
function parseSound(row: Row): StoredCommitment | undefined {
  const commitment = parse(row);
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
  private readonly selectSequence: Statement<{ sequence: number | null }>;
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
    this.selectSequence = database.prepare(
      'SELECT max(sequence) AS sequence FROM commitments WHERE proposer = ?',
    );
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

  last(): StoredCommitment | undefined {
    const row = this.selectLast.get();
    return row && this.checked(row);
  }

  at(position: number): StoredCommitment | undefined {
    const row = this.selectAt.get(position);
    return row && this.checked(row);
  }

  inSlot({ proposer, sequence }: Slot): StoredCommitment | undefined {
    const row = this.selectBySlot.get(fromHex(proposer), sequence);
    return row && this.checked(row);
  }

  positionOf(digest: Hex): number | undefined {
    return this.selectPosition.get({ digest: fromHex(digest) })?.position;
  }

  lastSequence(proposer: Hex): number {
    return this.selectSequence.get(fromHex(proposer))?.sequence ?? 0;
  }

  chains(first: number, count: number): Hex[] {
    return this.selectChains.all(first, count).map(({ chain }) => toHex(chain));
  }

  /** Commitments with their bodies. The page ends with the one that reaches `maxBytes`, or before a damaged one. */
  page(from: number, limit: number, maxBytes: number, proposer?: Hex): FullCommitment[] {
    const first = proposer === undefined ? from : this.firstSequenceFrom(proposer, from);
    const rows = () =>
      proposer === undefined
        ? this.selectPage.iterate(from, limit)
        : this.selectProposerPage.iterate(fromHex(proposer), first, limit);
    const nameOf = (index: number): string =>
      proposer === undefined
        ? `position ${first + index}`
        : `command ${first + index} of proposer ${proposer}`;
    const read = (row: FullRow, index: number): FullCommitment | undefined => {
      const commitment = parseSound(row);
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

  private checked(row: Row): StoredCommitment {
    return this.integrity.checked(`position ${row.position}`, () => parseSound(row));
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
