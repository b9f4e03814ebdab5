// Key files, the same for proposers and replicas.
import * as z from 'zod/mini';
import { fromHex, type Hex } from './bytes.js';
import { decodeText, hexField, parseDocument } from './documents.js';
import { FormatError } from './errors.js';

export interface SecretKey {
  publicKey: Hex;
  /** The 32 secret bytes of an Ed25519 key. */
  seed: Uint8Array;
  /** A replica's share of the group key, with threshold certificates. */
  thresholdShare?: Uint8Array;
}

const fields = {
  publicKey: z.optional(hexField(32)),
  secretKey: hexField(32),
  thresholdShare: z.optional(hexField(32)),
};

export interface KeyFileOptions {
  /** Names the file in errors. */
  source: string;
  /** Whether an unknown field is a mistake. A program may keep its own fields beside a key. */
  strict: boolean;
  publicKeyOf(seed: Uint8Array): Hex;
}

/** Takes what `keygen` wrote, as bytes, text or a parsed value, or only the secret's 64 hex digits. */
export function parseKeyFile(content: unknown, { source, strict, publicKeyOf }: KeyFileOptions): SecretKey {
  const isFile = typeof content === 'string' || content instanceof Uint8Array;
  const text = isFile ? decodeText(content, source).trim() : JSON.stringify(content);
  const schema = strict ? z.strictObject(fields) : z.object(fields);
  const file = parseDocument(schema, /^[^{"]+$/.test(text) ? { secretKey: text } : text, source);
  const seed = fromHex(file.secretKey);
  const publicKey = publicKeyOf(seed);
  if (file.publicKey !== undefined && file.publicKey !== publicKey) {
    throw new FormatError(`${source}: publicKey: expected ${publicKey}, the public half of secretKey`, {
      remedy: 'One of the two was changed. Restore the file from a copy.',
    });
  }
  return { publicKey, seed, thresholdShare: file.thresholdShare ? fromHex(file.thresholdShare) : undefined };
}
