// Key files, the same for proposers and replicas.
import { randomBytes } from 'node:crypto';
import * as z from 'zod/mini';
import { fromHex, type Hex, toHex } from '../../sdk/protocol/bytes.js';
import { decodeText, hexField, parseDocument } from '../../sdk/protocol/documents.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { signingKey } from '../crypto/ed25519.js';
import { createJsonFile, PRIVATE_FILE, readWholeFile } from './files.js';

export interface SecretKey {
  publicKey: Hex;
  /** The 32 secret bytes of an Ed25519 key. */
  seed: Uint8Array;
  /** A replica's share of the group key, with threshold certificates. */
  thresholdShare?: Uint8Array;
}

const keyFileSchema = z.strictObject({
  publicKey: z.optional(hexField(32)),
  secretKey: hexField(32),
  thresholdShare: z.optional(hexField(32)),
});

export function generateKey(): SecretKey {
  const seed = randomBytes(32);
  return { publicKey: signingKey(seed).publicKey, seed };
}

export function writeKeyFile(path: string, { publicKey, seed, thresholdShare }: SecretKey): void {
  const content = {
    publicKey,
    secretKey: toHex(seed),
    thresholdShare: thresholdShare && toHex(thresholdShare),
  };
  createJsonFile(path, content, PRIVATE_FILE);
}

/** Reads what `keygen` wrote, or a file with only the secret's 64 hex digits. */
export function readKeyFile(path: string): SecretKey {
  const text = decodeText(readWholeFile(path, 'Make a key with "phalanx keygen".'), path).trim();
  const file = parseDocument(keyFileSchema, /^\w+$/.test(text) ? { secretKey: text } : text, path);
  const seed = fromHex(file.secretKey);
  const { publicKey } = signingKey(seed);
  if (file.publicKey !== undefined && file.publicKey !== publicKey) {
    throw new FormatError(`${path}: publicKey: expected ${publicKey}, the public half of secretKey`, {
      remedy: 'One of the two was changed. Restore the file from a copy.',
    });
  }
  return { publicKey, seed, thresholdShare: file.thresholdShare ? fromHex(file.thresholdShare) : undefined };
}
