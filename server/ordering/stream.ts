// Log stream files: agreed logs written out by hand or by a tool, and the order that they give.
import * as z from 'zod/mini';
import { MAX_REPLICAS, type Strategy } from '../../sdk/protocol/cluster.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { Path } from '../../sdk/protocol/commitment.js';
import { integerField, parseDocument } from '../../sdk/protocol/documents.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { OrderingRule } from './rule.js';
import type { AgreedLog } from './types.js';

const entrySchema = z.tuple(
  [z.string({ error: 'expected a command id' }), z.int({ error: 'expected a whole number as timestamp' })],
  { error: 'expected [command id, timestamp]' },
);

const slotSchema = z.object({ proposer: z.string(), sequence: integerField(1) });

const streamSchema = z.object({
  replicas: integerField(4, MAX_REPLICAS),
  // A map, since any string is an id, and a record would drop "__proto__".
  commands: z.pipe(
    z.transform((value: unknown) => (z.core.util.isObject(value) ? new Map(Object.entries(value)) : value)),
    z.map(z.string(), slotSchema, { error: 'expected an object' }),
  ),
  batches: z.array(z.array(z.object({ replica: integerField(0), entries: z.array(entrySchema) }))),
});

export interface LogStream {
  replicas: number;
  batches: AgreedLog[][];
}

/** Reads a file's bytes, its text or its parsed value. An error names the source, the place and the cause. */
export function parseStream(content: unknown, source: string): LogStream {
  const { replicas, commands, batches } = parseDocument(streamSchema, content, source);
  const fail = (place: string, cause: string): never => {
    throw new FormatError(`${source}: ${place}: ${cause}`);
  };
  const slotOf = (id: string, place: string): Slot =>
    commands.get(id) ?? fail(place, `${JSON.stringify(id)} is not listed in "commands"`);

  return {
    replicas,
    batches: batches.map((batch, b) =>
      batch.map(({ replica, entries }, l) => {
        const place = `batches[${b}][${l}]`;
        if (replica >= replicas) fail(`${place}.replica`, `expected a replica from 0 to ${replicas - 1}`);
        return {
          author: replica,
          entries: entries.map(([digest, timestamp], e) => {
            const { proposer, sequence } = slotOf(digest, `${place}.entries[${e}]`);
            return { proposer, sequence, digest, timestamp };
          }),
        };
      }),
    ),
  };
}

export interface Replay {
  order: { command: string; path: Path }[];
  /** Commands that were logged and not picked, and those picked but waiting for their proposer's earlier ones. */
  open: number;
  parked: number;
}

export function replay(stream: LogStream, strategy: Strategy, proposerOrder = true): Replay {
  const rule = new OrderingRule({ replicas: stream.replicas, strategy, proposerOrder });
  const order: Replay['order'] = [];
  let picks = 0;
  for (const batch of stream.batches) {
    const { picked, released } = rule.apply(batch);
    picks += picked.length;
    for (const { digest, path } of released) order.push({ command: digest, path });
  }
  return { order, open: rule.openCount, parked: picks - order.length };
}
