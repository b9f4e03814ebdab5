import { setFlagsFromString } from 'node:v8';

/** Fits V8 to a process that passes many bytes through a small heap. It affects the whole process. */
export function tuneV8(): void {
  // Later versions have other flags, a middle compiler tier, and another way to count buffers.
  if (!process.versions.v8.startsWith('11.')) return;
  // Short-lived buffers count toward the heap's limit. V8 can settle on one only 8 MB above a small heap, and then
  // runs a full collection three times a second.
  setFlagsFromString('--heap-growing-percent=200');
  // The code is wide and none of it is very hot, so V8 would optimise it late, in large pieces, and take a tenth of
  // the CPU for half a minute.
  setFlagsFromString('--always-sparkplug');
  setFlagsFromString('--no-lazy-feedback-allocation');
  setFlagsFromString('--interrupt-budget=10000');
  setFlagsFromString('--max-inlined-bytecode-size-cumulative=100');
}
