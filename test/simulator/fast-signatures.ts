// A simulated cluster checks each signature on every replica. This spares the check for exactly those bytes
// that were signed in this process. Anything else, forgeries included, goes to the real verifier.
// Every replica also makes the same X25519 calls to check a sealed command's header, so their results are kept.
import sodium from 'sodium-native';

sodium.original ??= { ...sodium };
const { crypto_sign_detached: sign, crypto_sign_verify_detached: verify } = sodium.original;
const REMEMBERED = 20_000;
const startOf = (bytes) => (bytes[0] << 22) ^ (bytes[1] << 15) ^ (bytes[2] << 8) ^ bytes[3];
const same = (a, b) => Buffer.compare(a, b) === 0;

function remember(map, key, value) {
  if (map.size > REMEMBERED) map.clear();
  map.set(key, value);
}

const signed = new Map();
sodium.crypto_sign_detached = (signature, message, secretKey) => {
  sign(signature, message, secretKey);
  const parts = [signature, message, secretKey.subarray(32)];
  remember(
    signed,
    startOf(signature),
    parts.map((part) => Buffer.from(part)),
  );
};
sodium.crypto_sign_verify_detached = (signature, message, publicKey) => {
  const known = signed.get(startOf(signature));
  const isKnown = known && same(known[0], signature) && same(known[1], message) && same(known[2], publicKey);
  return isKnown || verify(signature, message, publicKey);
};

for (const name of ['crypto_scalarmult', 'crypto_scalarmult_base']) {
  const results = new Map();
  sodium[name] = (result, ...inputs) => {
    const key = Buffer.concat(inputs).toString('latin1');
    if (results.has(key)) return void result.set(results.get(key));
    sodium.original[name](result, ...inputs);
    remember(results, key, Buffer.from(result));
  };
}
