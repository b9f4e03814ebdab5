import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { scratchFolder } from '../support/basics.js';
import { buildRelease, RELEASES } from './build.js';

test('a shallow clone is told how to get the history', () => {
  const clone = scratchFolder();
  execFileSync('git', ['clone', '--quiet', '--depth=1', '--no-checkout', pathToFileURL('.').href, clone]);
  expect(() => buildRelease(RELEASES[0], clone)).toThrow(/does not have.*git fetch --unshallow/);
  expect(existsSync(join(clone, '.cache'))).toBe(false);
});
