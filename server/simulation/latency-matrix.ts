// A CSV file of round trips between sites: a header row of names, then a row for each site.
import { decodeText } from '../../sdk/protocol/documents.js';
import { FormatError } from '../../sdk/protocol/errors.js';

export interface LatencyMatrix {
  sites: string[];
  /** roundTripMs[from][to], both in the order of `sites`. */
  roundTripMs: number[][];
}

const MAX_ROUND_TRIP_MS = 10_000;
const DELIMITERS = [',', ';', '\t', '|'];

interface Row {
  line: number;
  cells: string[];
}

/** RFC 4180 rows, without blank ones, comments or empty cells at the end. */
function rowsOf(text: string, delimiter: string): Row[] {
  const cell = new RegExp(`(?: *"((?:[^"]|"")*)" *|([^${delimiter}\\n]*))([${delimiter}]|\\n|$)`, 'y');
  const rows: Row[] = [];
  for (let line = 1; cell.lastIndex < text.length; ) {
    const row: Row = { line, cells: [] };
    for (let match = cell.exec(text); match; match = match[3] === delimiter ? cell.exec(text) : null) {
      row.cells.push(
        (match[1]?.replaceAll('""', '"') ?? match[2] ?? '').replace(/\s+/g, ' ').trim().normalize(),
      );
      line += match[0].split('\n').length - 1;
    }
    while (row.cells.at(-1) === '') row.cells.pop();
    if (row.cells.length > 0 && !row.cells[0]?.startsWith('#')) rows.push(row);
  }
  return rows;
}

/** The table, less titles above it and blank columns beside it, split by the delimiter that gives the most rows their cells. */
function tableOf(text: string): Row[] {
  const tables = DELIMITERS.map((delimiter) => rowsOf(text, delimiter));
  const tableRows = (rows: Row[]): number => rows.filter(({ cells }) => cells.length > 1).length;
  // Decimal commas split rows too, but never the header.
  const rows = tables.reduce((best, next) => (tableRows(next) >= tableRows(best) ? next : best));
  const start = rows.findIndex(({ cells }) => cells.length > 1);
  const table = start < 0 ? [] : rows.slice(start);
  while (table.length > 1 && table.every(({ cells }) => cells[0] === ''))
    for (const { cells } of table) cells.shift();
  return table;
}

/** Reads a file's bytes or text. Rows may come in any order. An error names the source and the line. */
export function parseLatencyMatrix(content: Uint8Array | string, source: string): LatencyMatrix {
  const fail = (line: number | undefined, cause: string): never => {
    throw new FormatError(`${source}: ${line ? `line ${line}: ` : ''}${cause}`, {
      remedy:
        'Give a header row of site names after one corner cell, then each name with its round trips in ms.',
    });
  };
  const text = decodeText(content, source)
    .replace(/\r\n?/g, '\n')
    .replace(/^sep=.\n/, '\n');
  const [header, ...rows] = tableOf(text);
  if (!header) return fail(undefined, 'holds no table');
  const sites = header.cells.slice(1);
  const keys = sites.map((site) => site.toLowerCase());
  keys.forEach((key, i) => {
    if (!key) fail(header.line, `column ${i + 2} has no name`);
    if (keys.indexOf(key) !== i) fail(header.line, `${JSON.stringify(sites[i])} is named twice`);
  });

  const found = new Map<string, number[]>();
  for (const { line, cells } of rows) {
    const [name = '', ...values] = cells;
    const key = name.toLowerCase();
    if (!keys.includes(key))
      fail(line, `${JSON.stringify(name)} is not a site of the header on line ${header.line}`);
    if (found.has(key)) fail(line, `${JSON.stringify(name)} has a row already`);
    if (values.length !== sites.length)
      fail(line, `expected ${sites.length} round trips, found ${values.length}`);
    const numbers = values.map((value, i) => {
      const place = `column ${i + 2}: ${JSON.stringify(value)}`;
      if (/^[1-9]\d{0,2},\d{3}$/.test(value))
        fail(line, `${place} is ambiguous: write a decimal point, and no separator`);
      const isNumber = /^\+?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?( ?ms)?$/i.test(value);
      const ms = isNumber ? Number.parseFloat(value.replace(',', '.')) : Number.NaN;
      return ms <= MAX_ROUND_TRIP_MS
        ? ms
        : fail(line, `${place} is not a round trip from 0 to ${MAX_ROUND_TRIP_MS} ms`);
    });
    found.set(key, numbers);
  }
  const roundTripMs = keys.map(
    (key, i) => found.get(key) ?? fail(undefined, `${JSON.stringify(sites[i])} has no row`),
  );
  return { sites, roundTripMs };
}
