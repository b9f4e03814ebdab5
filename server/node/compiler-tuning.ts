import { setFlagsFromString } from 'node:v8';

/**
 * A replica's code is wide and none of it is very hot, so by default V8 optimises it late, in large pieces, and takes
 * a tenth of the CPU for half a minute. Early and in small pieces is cheaper. It affects the whole process.
 */
export function tuneCompiler(): void {
  // Later versions have a middle tier for such code, and other flags.
  if (!process.versions.v8.startsWith('11.')) return;
  setFlagsFromString('--always-sparkplug');
  setFlagsFromString('--no-lazy-feedback-allocation');
  setFlagsFromString('--interrupt-budget=10000');
  setFlagsFromString('--max-inlined-bytecode-size-cumulative=100');
}
