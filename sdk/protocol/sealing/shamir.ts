// Shamir's secret sharing, byte by byte in GF(2^8) modulo 0x11b. The member at place i has the point i+1.

export const SHARE_BYTES = 32;

/** A member's place in the list, and its share. */
export type Share = readonly [place: number, share: Uint8Array];

/** Only the factor, which is public, decides a branch. */
function multiply(byte: number, factor: number): number {
  let product = 0;
  for (let rest = factor, power = byte; rest > 0; rest >>= 1) {
    if (rest & 1) product ^= power;
    power = (power << 1) ^ ((power >> 7) * 0x11b);
  }
  return product;
}

/** x^254, since x^255 is 1. */
function invert(x: number): number {
  let inverse = 1;
  for (let bit = 1, power = x; bit < 8; bit++) {
    power = multiply(power, power);
    inverse = multiply(inverse, power);
  }
  return inverse;
}

/** The first coefficient is the secret. */
export function shareAt(coefficients: readonly Uint8Array[], place: number): Uint8Array {
  const share = new Uint8Array(SHARE_BYTES);
  for (let k = coefficients.length - 1; k >= 0; k--) {
    const coefficient = coefficients[k] as Uint8Array;
    for (let i = 0; i < SHARE_BYTES; i++)
      share[i] = multiply(share[i] as number, place + 1) ^ (coefficient[i] as number);
  }
  return share;
}

/** The secret, from as many shares of distinct members as there were coefficients. */
export function interpolate(shares: readonly Share[]): Uint8Array {
  const secret = new Uint8Array(SHARE_BYTES);
  for (const [place, share] of shares) {
    let [above, below] = [1, 1];
    for (const [other] of shares) {
      if (other === place) continue;
      above = multiply(above, other + 1);
      below = multiply(below, (other + 1) ^ (place + 1));
    }
    const weight = multiply(above, invert(below));
    for (let i = 0; i < SHARE_BYTES; i++)
      secret[i] = (secret[i] as number) ^ multiply(share[i] as number, weight);
  }
  return secret;
}
