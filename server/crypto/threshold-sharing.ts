// Shamir sharing, arranged so that shares combine with small whole numbers.
//
// The secret is the leading coefficient of a polynomial p of degree quorum - 1. By Lagrange, for a quorum Q,
//   secret = sum over i in Q of p(i) / product over j in Q, j != i, of (i - j).
// The dealer divides p(i) by that product over *all* other replicas. What is left for whoever combines is to
// multiply share i by (i - j) for each absent j: with four replicas, a weight between -3 and 3.

/** The product of (replica - j) over `others`. */
export const weightOf = (replica: number, others: readonly number[]): bigint =>
  others.reduce((product, other) => product * BigInt(replica - other), 1n);

export const allExcept = (replicas: number, isLeftOut: (replica: number) => boolean): number[] =>
  Array.from({ length: replicas }, (_, replica) => replica).filter((replica) => !isLeftOut(replica));
