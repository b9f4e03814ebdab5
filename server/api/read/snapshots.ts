// The snapshots that are held, from which an outsider can go on where the history is pruned.
import * as z from 'zod';
import { type Hex, toBase64, toHex } from '../../../sdk/protocol/bytes.js';
import type { ReadContext } from '../context.js';
import { Problem, problems } from '../http/problems.js';
import { hash, type Routes, urlInteger } from '../http/validation.js';
import { epochNumbered } from './epoch-bounds.js';
import type { HeldSnapshot, History } from './history.js';

const base64 = z.string().meta({ contentEncoding: 'base64' });

const snapshotSchema = z.object({
  epoch: z.int(),
  height: z.int().describe('Of the order-batch after which it was taken. 0 is the start of the epoch.'),
  position: z.int(),
  manifest: z.string().describe('The hash of its manifest, which names it.'),
  size: z.int().describe('The bytes of all its chunks.'),
  chunks: z.int().describe('How many there are. They are numbered from 0.'),
  signatures: z.array(z.object({ replica: z.int(), signature: z.string() })),
});

function named({ snapshots }: History, manifest: Hex): HeldSnapshot {
  const snapshot = snapshots.find(({ name }) => name.manifest === manifest);
  if (snapshot) return snapshot;
  throw new Problem(
    'not-found',
    'no snapshot with this manifest is held here; /v1/snapshots lists those that are',
  );
}

export function registerSnapshots(app: Routes, { history, bodies }: ReadContext): void {
  app.get(
    '/v1/snapshots',
    {
      ...bodies.page,
      schema: {
        summary: 'The snapshots that are held, with their signatures',
        tags: ['audit'],
        response: {
          200: z
            .object({ snapshots: z.array(snapshotSchema) })
            .describe('Oldest first. Trust one only if f+1 members of its epoch have signed it.'),
          ...problems(429),
        },
      },
    },
    () => ({
      snapshots: history.snapshots.map(({ header: { epoch }, name, chunks, signatures }) => ({
        epoch,
        ...name,
        chunks: chunks.length,
        signatures: signatures.map(({ place, signature }) => ({
          replica: epochNumbered(history, epoch).numbers[place] as number,
          signature: toHex(signature),
        })),
      })),
    }),
  );

  app.get(
    '/v1/snapshots/:manifest',
    {
      ...bodies.page,
      schema: {
        summary: "A snapshot's manifest",
        tags: ['audit'],
        params: z.object({ manifest: hash }),
        response: {
          200: z
            .object({ bytes: base64 })
            .describe('Its header, and the section, size and hash of each chunk.'),
          ...problems(400, 404, 429),
        },
      },
    },
    ({ params }) => ({ bytes: toBase64(named(history, params.manifest).manifest) }),
  );

  app.get(
    '/v1/snapshots/:manifest/chunks/:number',
    {
      ...bodies.page,
      schema: {
        summary: 'One chunk of a snapshot',
        tags: ['audit'],
        params: z.object({ manifest: hash, number: urlInteger(0) }),
        response: {
          200: z.object({ bytes: base64 }).describe('Rows of one section, in key order.'),
          ...problems(400, 404, 429),
        },
      },
    },
    ({ params: { manifest, number } }) => {
      const snapshot = named(history, manifest);
      const bytes = snapshot.chunk(number);
      if (bytes) return { bytes: toBase64(bytes) };
      throw new Problem('not-found', `this snapshot has ${snapshot.chunks.length} chunks, numbered from 0`);
    },
  );
}
