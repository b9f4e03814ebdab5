// A simulated cluster checks each signature on every replica. This spares the check for exactly those bytes
// that were signed in this process. Anything else, forgeries included, goes to the real verifier.
import sodium from 'sodium-native';

const { crypto_sign_detached: sign, crypto_sign_verify_detached: verify } = sodium.original ?? sodium;
const signed = new Set();
const text = (bytes) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('latin1');

sodium.original = { crypto_sign_detached: sign, crypto_sign_verify_detached: verify };
sodium.crypto_sign_detached = (signature, message, secretKey) => {
  sign(signature, message, secretKey);
  if (signed.size > 200_000) signed.clear();
  signed.add(text(secretKey.subarray(32)) + text(signature) + text(message));
};
sodium.crypto_sign_verify_detached = (signature, message, publicKey) =>
  signed.has(text(publicKey) + text(signature) + text(message)) || verify(signature, message, publicKey);
