// Output for people.
import { print } from './stdout.js';

/** Control characters, line separators, and the marks that reverse the direction of text. */
const UNSAFE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

const WIDE = /[\p{sc=Han}\p{sc=Hangul}\u3000-\u30ff\uff01-\uff60\p{Emoji_Presentation}]/gu;

/** One line that cannot move the cursor or pass for other output. Inside a JSON string it stays valid. */
export const terminalSafe = (text: string): string =>
  text.replace(UNSAFE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);

export function printJson(value: unknown): void {
  print(terminalSafe(JSON.stringify(value)));
}

export function printWarning(message: string): void {
  console.error(`warning: ${terminalSafe(message)}`);
}

export const formatCount = (count: number): string => count.toLocaleString('en-US');

/** The columns that text fills: none for a combining mark or a joiner, and two for a wide character. */
const widthOf = (text: string): number =>
  [...text.replace(/[\p{Mn}\p{Me}\p{Cf}]/gu, '').replace(WIDE, '  ')].length;

/** Left-aligned columns. The first row is usually the heading. */
export function formatColumns(rows: readonly (readonly (string | number)[])[]): string {
  const cells = rows.map((row) => row.map((cell) => terminalSafe(String(cell))));
  const widths: number[] = [];
  for (const row of cells)
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, widthOf(cell));
  const pad = (cell: string, column: number): string =>
    cell + ' '.repeat((widths[column] ?? 0) - widthOf(cell));
  const lines = cells.map((row) => row.map(pad).join('  '));
  return lines.map((line) => line.trimEnd()).join('\n');
}

/** A word as it must be typed in a shell. */
export const shellWord = (word: string): string =>
  /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;

const REDRAW_MS = 100;

/** One line on standard error that is drawn over itself. It shows only on a terminal. */
export class Progress {
  private drawnAtMs = Number.NEGATIVE_INFINITY;

  /** Cheap to call often: the text is only made when it is drawn. */
  update(text: () => string): void {
    if (!process.stderr.isTTY || performance.now() - this.drawnAtMs < REDRAW_MS) return;
    this.drawnAtMs = performance.now();
    process.stderr.write(`\r${terminalSafe(text()).slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`);
  }

  clear(): void {
    if (Number.isFinite(this.drawnAtMs)) process.stderr.write('\r\x1b[K');
    this.drawnAtMs = Number.NEGATIVE_INFINITY;
  }
}
