import { expect, test } from 'vitest';
import { parseLatencyMatrix } from '../../server/simulation/latency-matrix.js';

const clean = ',São Paulo,Oslo\nSão Paulo,1.5,210\nOslo,208,2\n';

test.each([
  ['clean', clean],
  ['with a BOM and CRLF', `\uFEFF${clean.replaceAll('\n', '\r\n')}`],
  ['in UTF-16 with tabs', Buffer.from(`\uFEFF${clean.replaceAll(',', '\t')}`, 'utf16le')],
  ['with semicolons and decimal commas', `sep=;\n${clean.replaceAll(',', ';').replace('.', ',')}`],
  [
    'quoted, padded and with units',
    '"from, to", "São Paulo" , Oslo,,\n"São Paulo", 1.5 ms,"210",,\nOslo ,208,2',
  ],
  ['with a title, a comment and blank rows', `Round trips,,\n# in ms, measured\n\n${clean},,\n\n`],
  ['that starts in the second column', clean.replace(/^(?=.)/gm, ',')],
  ['with its rows in another order', ',São Paulo,Oslo\noslo,208,2\nSão Paulo,1.5,210\n'],
])('reads a file %s', (_, content) => {
  expect(parseLatencyMatrix(content, 'm.csv')).toEqual({
    sites: ['São Paulo', 'Oslo'],
    roundTripMs: [
      [1.5, 210],
      [208, 2],
    ],
  });
});

test.each([
  ['', 'holds no table'],
  [',a,a\na,1,2\n', 'line 1: "a" is named twice'],
  [',a,b\na,1,2\n', '"b" has no row'],
  [',a,b\na,1,2\na,1,2\n', 'line 3: "a" has a row already'],
  [',a,b\na,1,2\n\nc,1,2\n', 'line 4: "c" is not a site of the header on line 1'],
  [',a,b\na,1\nb,1,2\n', 'line 2: expected 2 round trips, found 1'],
  [',a,b\na,,2\nb,1,2\n', 'line 2: column 2: "" is not a round trip'],
  [',a,b\na,1,-2\nb,1,2\n', 'line 2: column 3: "-2" is not a round trip'],
  [',a,b\na,1,"1,200"\nb,1,2\n', 'line 2: column 3: "1,200" is ambiguous'],
])('refuses %j', (content, message) => {
  expect(() => parseLatencyMatrix(content, 'm.csv')).toThrow(`m.csv: ${message}`);
});
