// What a command needs of the machine, and what its user is told when that is lacking.
import type { PhalanxError } from '../../../sdk/protocol/errors.js';
import { printWarning } from '../output/terminal.js';
import { type NativeModule, nativeProblem } from './native-modules.js';
import { platformProblem, thisPlatform } from './platform.js';

export const SIGNING: readonly NativeModule[] = ['sodium-native'];
export const SIGNING_AND_SQLITE: readonly NativeModule[] = ['sodium-native', 'better-sqlite3'];

function report(problem: PhalanxError | undefined, isFatal: boolean): void {
  if (!problem) return;
  if (isFatal) throw problem;
  printWarning(`${problem.message}. ${problem.remedy}`);
}

/** Only warns of what the command does not need, so that `verify` runs on a machine where a replica cannot. */
export function checkRuntime(needs: readonly NativeModule[] = []): void {
  const unsupported = platformProblem(thisPlatform());
  if (unsupported) report(unsupported, needs.length > 0);
  else for (const name of SIGNING_AND_SQLITE) report(nativeProblem(name), needs.includes(name));
}
