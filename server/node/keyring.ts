// A replica's secrets: its key file, and whatever its keys folder holds. More may be put there while it runs.
import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as z from 'zod/mini';
import { fromHex, type Hex } from '../../sdk/protocol/bytes.js';
import { decodeText, hexField, parseDocument } from '../../sdk/protocol/documents.js';
import { type SigningKey, signingKey } from '../crypto/ed25519.js';
import { readWholeFile } from './files.js';
import { KEYS_FOLDER } from './folder.js';
import { readKeyFile, type SecretKey } from './keys.js';

/** What `epoch deal` writes for one member. */
const shareSchema = z.strictObject({
  member: hexField(32),
  shareKey: hexField(48),
  thresholdShare: hexField(32),
});
export type ShareFile = z.output<typeof shareSchema>;

export class Keyring {
  /** That of the key file comes first. */
  readonly keys: SigningKey[] = [];
  readonly folder: string;
  private readonly secrets = new Map<Hex, SecretKey>();
  private readonly shares = new Map<Hex, Uint8Array>();
  private readonly taken = new Set<string>();

  constructor(keyFile: string) {
    this.folder = join(dirname(keyFile), KEYS_FOLDER);
    this.add(readKeyFile(keyFile));
    this.refresh();
  }

  /** Reads the files that are new. Throws for one that is neither a key nor a share. */
  refresh(): void {
    for (const name of existsSync(this.folder) ? readdirSync(this.folder).sort() : []) {
      if (!name.endsWith('.json') || name.startsWith('.') || this.taken.has(name)) continue;
      const path = join(this.folder, name);
      const text = decodeText(readWholeFile(path), path);
      if (text.includes('"secretKey"')) this.add(readKeyFile(path));
      else {
        const { shareKey, thresholdShare } = parseDocument(shareSchema, text, path);
        this.shares.set(shareKey, fromHex(thresholdShare));
      }
      this.taken.add(name);
    }
  }

  holds(key: Hex): boolean {
    return this.secrets.has(key);
  }

  seedOf({ publicKey }: SigningKey): Uint8Array {
    return (this.secrets.get(publicKey) as SecretKey).seed;
  }

  /** A key file does not name its share's public key, so the caller must check what it gets. */
  shareFor(key: Hex, shareKey: Hex = ''): Uint8Array | undefined {
    return this.shares.get(shareKey) ?? this.secrets.get(key)?.thresholdShare;
  }

  private add(secret: SecretKey): void {
    if (this.holds(secret.publicKey)) return;
    this.secrets.set(secret.publicKey, secret);
    this.keys.push(signingKey(secret.seed));
  }
}
