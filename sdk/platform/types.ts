// What the two twins of each platform file have in common.

/** Twice a page that ends with the largest command and the largest results. */
export const MAX_FRAME_BYTES = 26 * 2 ** 20;

export interface SocketEvents {
  opened(): void;
  received(frame: Uint8Array): void;
  closed(reason: string): void;
}

export interface Socket {
  readonly bufferedBytes: number;
  send(frame: Uint8Array): void;
  /** Ends it without waiting for the other side. No event follows. */
  destroy(): void;
}

export interface Download {
  status: number;
  body: AsyncIterable<Uint8Array>;
}

/** One public key's check of signatures. */
export interface Verifier {
  /** By the fastest means. */
  verify(message: Uint8Array, signature: Uint8Array): boolean | Promise<boolean>;
  verifyNow(message: Uint8Array, signature: Uint8Array): boolean;
}

export type Sign = (message: Uint8Array) => Uint8Array | Promise<Uint8Array>;
