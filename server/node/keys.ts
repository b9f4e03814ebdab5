// Making, writing and reading key files.
import { randomBytes } from 'node:crypto';
import { toHex } from '../../sdk/protocol/bytes.js';
import { parseKeyFile, type SecretKey } from '../../sdk/protocol/key-file.js';
import { signingKey } from '../crypto/ed25519.js';
import { createJsonFile, PRIVATE_FILE, readWholeFile } from './files.js';

export type { SecretKey };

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

export function readKeyFile(path: string): SecretKey {
  const content = readWholeFile(path, 'Make a key with "phalanx keygen".');
  return parseKeyFile(content, {
    source: path,
    strict: true,
    publicKeyOf: (seed) => signingKey(seed).publicKey,
  });
}
