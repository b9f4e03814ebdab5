// TLS identities. A certificate here only carries a member's key: the cluster file is what vouches for it.
import { createPrivateKey, createPublicKey, sign, X509Certificate } from 'node:crypto';
import type { SecureContextOptions, TLSSocket } from 'node:tls';
import type { Hex } from '../../sdk/protocol/bytes.js';

const hex = (digits: string): Buffer => Buffer.from(digits, 'hex');

/** One DER value of under 256 bytes. */
function der(tag: number, ...parts: Uint8Array[]): Buffer {
  const content = Buffer.concat(parts);
  const length = content.length < 128 ? [content.length] : [0x81, content.length];
  return Buffer.concat([Buffer.of(tag, ...length), content]);
}

const sequence = (...parts: Uint8Array[]): Buffer => der(0x30, ...parts);

// RFC 8410: the algorithm identifier, and what precedes the raw key in its private and public forms.
const ED25519 = sequence(der(0x06, hex('2b6570')));
const PRIVATE_KEY_PREFIX = hex('302e020100300506032b657004220420');
const PUBLIC_KEY_PREFIX = '302a300506032b6570032100';

const SERIAL = der(0x02, hex('01'));
const NAME = sequence(der(0x31, sequence(der(0x06, hex('550403')), der(0x0c, Buffer.from('phalanx')))));
/** RFC 5280's "no expiry", so that a wrong clock never cuts a link. */
const VALIDITY = sequence(der(0x17, Buffer.from('700101000000Z')), der(0x18, Buffer.from('99991231235959Z')));

/** TLS 1.3 options with a self-signed certificate for the key of a 32-byte seed. */
export function tlsCredentials(seed: Uint8Array): SecureContextOptions {
  const key = createPrivateKey({
    key: Buffer.concat([PRIVATE_KEY_PREFIX, seed]),
    format: 'der',
    type: 'pkcs8',
  });
  const publicKey = createPublicKey(key).export({ format: 'der', type: 'spki' });
  const signed = sequence(SERIAL, ED25519, NAME, VALIDITY, NAME, publicKey);
  const certificate = sequence(signed, ED25519, der(0x03, hex('00'), sign(null, signed, key)));
  return {
    key: key.export({ format: 'pem', type: 'pkcs8' }),
    cert: new X509Certificate(certificate).toString(),
    minVersion: 'TLSv1.3',
    ciphers: 'TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256',
  };
}

/** The Ed25519 key that the other end proved it holds, if any. */
export function provenKey(socket: TLSSocket): Hex | undefined {
  try {
    const key = socket
      .getPeerX509Certificate()
      ?.publicKey.export({ format: 'der', type: 'spki' })
      .toString('hex');
    return key?.startsWith(PUBLIC_KEY_PREFIX) ? key.slice(PUBLIC_KEY_PREFIX.length) : undefined;
  } catch {
    // A certificate can parse and still hold a key that OpenSSL cannot read.
    return undefined;
  }
}
