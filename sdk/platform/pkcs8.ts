import { fromHex, toHex } from '../protocol/bytes.js';

/** Wraps an Ed25519 seed as RFC 8410, section 7 says: the form that node:crypto and WebCrypto both import. */
export const pkcs8 = (seed: Uint8Array): Uint8Array<ArrayBuffer> =>
  Uint8Array.from(fromHex(`302e020100300506032b657004220420${toHex(seed)}`));
