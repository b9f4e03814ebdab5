/** An X25519 secret key. */
export interface ExchangeKey {
  readonly publicKey: Uint8Array;
  /** Undefined for a point of small order. */
  secretWith(point: Uint8Array): Uint8Array | undefined;
}

/** X25519, and ChaCha20-Poly1305 with a nonce of zeros, which is sound because each key encrypts once. */
export interface Primitives {
  exchangeKey(scalar: Uint8Array): ExchangeKey;
  encrypt(key: Uint8Array, plain: Uint8Array): Uint8Array;
  /** Undefined if the tag does not hold. The text is at least as long as a tag. */
  decrypt(key: Uint8Array, text: Uint8Array): Uint8Array | undefined;
}
