// Output for people.

/** Control characters, line separators, and the marks that reverse the direction of text. */
const UNSAFE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** One line that cannot move the cursor or pass for other output. Inside a JSON string it stays valid. */
export const terminalSafe = (text: string): string =>
  text.replace(UNSAFE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);

export function printJson(value: unknown): void {
  console.log(terminalSafe(JSON.stringify(value)));
}

export function printWarning(message: string): void {
  console.error(`warning: ${terminalSafe(message)}`);
}

export const formatCount = (count: number): string => count.toLocaleString('en-US');

/** Left-aligned columns. The first row is usually the heading. */
export function formatColumns(rows: readonly (readonly (string | number)[])[]): string {
  const cells = rows.map((row) => row.map((cell) => terminalSafe(String(cell))));
  const widthOf = (column: number): number => Math.max(...cells.map((row) => row[column]?.length ?? 0));
  const lines = cells.map((row) => row.map((cell, column) => cell.padEnd(widthOf(column))).join('  '));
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
