// Each rule of the protocol has a script, and a bug that takes the rule away. The script must pass on the source
// and fail once the bug is planted.
import { readdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { load } from '../simulator/bundle.js';

const SUFFIX = '.rules.ts';
const files = readdirSync(new URL('.', import.meta.url)).filter((file) => file.endsWith(SUFFIX));

for (const part of files.map((file) => file.slice(0, -SUFFIX.length))) {
  const entry = `test/protocol/${part}.rules.ts`;
  const { rules } = await import(`./${part}.rules.ts`);
  describe(part, () => {
    test.each(Object.keys(rules))('%s', async (name) => {
      rules[name].run();
      const broken = await load(entry, rules[name].bug);
      // A TypeError or the like would only show that the planted code is sloppy.
      const brokenPromise = expect.stringMatching(/^(Assertion)?Error$/);
      expect(() => broken.rules[name].run()).toThrow(expect.objectContaining({ name: brokenPromise }));
    });
  });
}
