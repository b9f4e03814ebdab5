const SLOTS = 4096;
/** Holds the longest statement that a certificate is for, with a threshold share. */
const SLOT_BYTES = 256;
const HEADER_BYTES = 2;

/** Any bytes of a signature would do, as only a comparison of the whole counts. */
const tagOf = (signature: Uint8Array): number =>
  (signature[8] ?? 0) |
  ((signature[9] ?? 0) << 8) |
  ((signature[10] ?? 0) << 16) |
  (((signature[11] ?? 0) & 63) << 24);

/**
 * Remembers recent valid signatures, since one reaches a replica alone, in a certificate and in a block.
 * They are copied into one ring of slots, which gives the garbage collector nothing to move.
 */
export class VerifiedCache {
  private readonly ring = new Uint8Array(SLOTS * SLOT_BYTES);
  private readonly signers = new Int32Array(SLOTS);
  private readonly tags = new Int32Array(SLOTS);
  private readonly slotByTag = new Map<number, number>();
  private next = 0;

  /** Runs `verify` unless these very bytes passed it lately. */
  check(signer: number, statement: Uint8Array, signature: Uint8Array, verify: () => boolean): boolean {
    if (this.has(signer, statement, signature)) return true;
    if (!verify()) return false;
    this.trust(signer, statement, signature);
    return true;
  }

  /** Notes a signature that this replica made itself. */
  trust(signer: number, statement: Uint8Array, signature: Uint8Array): Uint8Array {
    if (HEADER_BYTES + statement.length + signature.length > SLOT_BYTES) return signature;
    const { ring, tags, slotByTag, next: slot } = this;
    const oldTag = tags[slot] as number;
    if (slotByTag.get(oldTag) === slot) slotByTag.delete(oldTag);
    const tag = tagOf(signature);
    tags[slot] = tag;
    slotByTag.set(tag, slot);
    this.next = (slot + 1) % SLOTS;

    const at = slot * SLOT_BYTES;
    this.signers[slot] = signer;
    ring[at] = statement.length;
    ring[at + 1] = signature.length;
    ring.set(statement, at + HEADER_BYTES);
    ring.set(signature, at + HEADER_BYTES + statement.length);
    return signature;
  }

  private has(signer: number, statement: Uint8Array, signature: Uint8Array): boolean {
    const slot = this.slotByTag.get(tagOf(signature));
    if (slot === undefined) return false;
    const { ring } = this;
    const at = slot * SLOT_BYTES;
    return (
      this.signers[slot] === signer &&
      ring[at] === statement.length &&
      ring[at + 1] === signature.length &&
      this.holds(at + HEADER_BYTES, statement) &&
      this.holds(at + HEADER_BYTES + statement.length, signature)
    );
  }

  private holds(at: number, bytes: Uint8Array): boolean {
    for (let i = 0; i < bytes.length; i++) if (this.ring[at + i] !== bytes[i]) return false;
    return true;
  }
}
