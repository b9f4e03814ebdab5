import { toHex } from '../../sdk/protocol/bytes.js';

const GENERATION_SIZE = 2048;

/** Remembers recent valid signatures, since one reaches a replica alone, in a certificate and in a block. */
export class VerifiedCache {
  private young = new Set<string>();
  private old = new Set<string>();

  /** Runs `verify` unless these very bytes passed it lately. */
  check(signer: number, statement: Uint8Array, signature: Uint8Array, verify: () => boolean): boolean {
    const key = `${signer}/${toHex(statement)}/${toHex(signature)}`;
    if (this.young.has(key) || this.old.has(key)) return true;
    if (!verify()) return false;
    if (this.young.size >= GENERATION_SIZE) [this.old, this.young] = [this.young, new Set()];
    this.young.add(key);
    return true;
  }

  /** Notes a signature that this replica made itself. */
  trust(signer: number, statement: Uint8Array, signature: Uint8Array): Uint8Array {
    this.check(signer, statement, signature, () => true);
    return signature;
  }
}
