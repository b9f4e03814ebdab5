import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { STRATEGIES } from '../../sdk/protocol/cluster.js';
import { parseStream, replay } from '../../server/ordering/stream.js';

describe.each(['named', 'random'])('%s vectors', (file) => {
  const vectors = JSON.parse(
    readFileSync(new URL(`../fixtures/ordering/${file}.json`, import.meta.url), 'utf8'),
  );

  test.each(STRATEGIES)('%s gives every expected order', (strategy) => {
    expect(vectors.length).toBeGreaterThan(0);
    for (const { name, stream, expected } of vectors) {
      expect(replay(parseStream(stream, name), strategy).order, name).toEqual(expected[strategy]);
    }
  });
});
