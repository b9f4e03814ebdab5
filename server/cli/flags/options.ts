// Flags that several commands have.
import { InvalidArgumentError, Option } from 'commander';

/** Read the value with `readClusterFile` of server/node/files.ts. */
export const clusterOption = (): Option =>
  new Option('--cluster <file>', 'the cluster file').env('PHALANX_CLUSTER').default('.phalanx/cluster.json');

export const jsonOption = (): Option => new Option('--json', 'print only JSON on standard output');

/** A parser for a flag's value. */
export function wholeNumber(min: number, max = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    const value = /^\d+$/.test(text.trim()) ? Number(text) : Number.NaN;
    if (value >= min && value <= max) return value;
    const range = `from ${min}${max < Number.MAX_SAFE_INTEGER ? ` to ${max}` : ''}`;
    throw new InvalidArgumentError(`Expected a whole number ${range}.`);
  };
}

/** A parser for a flag that takes a list with commas, and may be repeated. */
export function listOf<T>(parse: (text: string) => T): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => [...earlier, ...text.split(',').map((item) => parse(item.trim()))];
}

export const epochIdOption = (): Option =>
  new Option('--epoch-id <id>', 'an epoch that the cluster must have; needed after a restart').env(
    'PHALANX_EPOCH_ID',
  );
