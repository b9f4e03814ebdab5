// The package ships no types, and those published for it describe an API three major versions old.
declare module 'sodium-native' {
  const sodium: {
    crypto_sign_seed_keypair(publicKey: Uint8Array, secretKey: Uint8Array, seed: Uint8Array): void;
    crypto_sign_detached(signature: Uint8Array, message: Uint8Array, secretKey: Uint8Array): void;
    crypto_sign_verify_detached(signature: Uint8Array, message: Uint8Array, publicKey: Uint8Array): boolean;
    crypto_sign_ed25519_sk_to_curve25519(scalar: Uint8Array, secretKey: Uint8Array): void;
    crypto_scalarmult(secret: Uint8Array, scalar: Uint8Array, point: Uint8Array): void;
    crypto_scalarmult_base(publicKey: Uint8Array, scalar: Uint8Array): void;
    crypto_aead_chacha20poly1305_ietf_encrypt(
      text: Uint8Array,
      plain: Uint8Array,
      data: null,
      unused: null,
      nonce: Uint8Array,
      key: Uint8Array,
    ): number;
    crypto_aead_chacha20poly1305_ietf_decrypt(
      plain: Uint8Array,
      unused: null,
      text: Uint8Array,
      data: null,
      nonce: Uint8Array,
      key: Uint8Array,
    ): number;
  };
  export default sodium;
}
