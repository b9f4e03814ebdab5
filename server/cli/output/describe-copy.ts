// What `backup` and `restore` say of a copy.
import { print } from './stdout.js';

export function printStart(oldest: number): void {
  if (oldest > 1) print(`Its history begins at position ${oldest}. The earlier ones are pruned.`);
}

export const countVersions = ({ length }: readonly string[]): string =>
  `${length} ${length === 1 ? 'version' : 'versions'} of the application's code`;
