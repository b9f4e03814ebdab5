// A slow, plain model of docs/sealing.md, which shares no code with the source. `p` holds the primitives.
// `terms` is { id, epoch, keys, limits }: the cluster id, and the epoch in force with its Ed25519 keys.
// `slot` is { proposer, sequence }.

const ascii = (text) => Uint8Array.from(text, (c) => c.charCodeAt(0));
const u8 = (value) => Uint8Array.of(value);
const u32 = (value) => Uint8Array.of(value >>> 24, value >>> 16, value >>> 8, value);
const u64 = (value) => join(u32(Math.floor(value / 2 ** 32)), u32(value));
export const equal = (a, b) => a.length === b.length && a.every((byte, i) => byte === b[i]);
export const xor = (a, b) => Uint8Array.from(a).map((byte, i) => byte ^ b[i]);
export function join(...parts) {
  const all = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let at = 0;
  for (const part of parts) {
    all.set(part, at);
    at += part.length;
  }
  return all;
}

// ---- Shamir sharing, byte by byte in GF(2^8) with x^8+x^4+x^3+x+1. Member i has the point i+1.

/** Multiplies the four bytes of a word by a public factor. No branch or index depends on the word. */
function times(word, factor) {
  let product = 0;
  for (; factor; factor >>= 1) {
    if (factor & 1) product ^= word;
    word = ((word & 0x7f7f7f7f) << 1) ^ (((word >>> 7) & 0x01010101) * 0x1b);
  }
  return product;
}
const [EXP, LOG] = [[1], []];
for (let i = 0; i < 255; i++) [LOG[EXP[i]], EXP[i + 1]] = [i, times(EXP[i], 3)];
const words = (bytes) => new Int32Array(Uint8Array.from(bytes).buffer);

export function split(coefficients, n) {
  const rows = coefficients.map(words).reverse();
  return Array.from({ length: n }, (_, i) => {
    const sum = new Int32Array(8);
    for (const row of rows) for (let w = 0; w < 8; w++) sum[w] = times(sum[w], i + 1) ^ row[w];
    return new Uint8Array(sum.buffer);
  });
}

export function interpolate(shares) {
  const sum = new Int32Array(8);
  for (const [i, share] of shares) {
    let log = 0;
    for (const [j] of shares) if (j !== i) log += 255 + LOG[j + 1] - LOG[(i + 1) ^ (j + 1)];
    for (const [w, word] of words(share).entries()) sum[w] ^= times(word, EXP[log % 255]);
  }
  return new Uint8Array(sum.buffer);
}

// ---- The plaintext, and the envelope as the requests of an ordinary command.

export const TAG = ascii('\0phalanx/sealed/v1\0');

export function pack(requests) {
  const list = join(u32(requests.length), ...requests.flatMap((request) => [u32(request.length), request]));
  const step = Math.max(256, 2 ** (28 - Math.clz32(list.length)));
  return join(list, new Uint8Array((step - (list.length % step)) % step));
}

export function unpack(plain, limits) {
  const view = new DataView(plain.buffer, plain.byteOffset, plain.length);
  const count = plain.length < 4 ? 0 : view.getUint32(0);
  if (count < 1 || count > limits.requestsPerCommand) return undefined;
  const requests = [];
  let at = 4;
  while (requests.length < count) {
    const length = at + 4 > plain.length ? Infinity : view.getUint32(at);
    if (length > limits.requestBytes || at + 4 + length > plain.length) return undefined;
    requests.push(plain.subarray(at + 4, at + 4 + length));
    at += 4 + length;
  }
  for (; at < plain.length; at++) if (plain[at]) return undefined;
  return requests;
}

export function wrap(envelope, limits) {
  const room = limits.requestBytes - TAG.length;
  const piece = (_, i) => join(TAG, envelope.subarray(i * room, (i + 1) * room));
  return Array.from({ length: Math.ceil(envelope.length / room) }, piece);
}

/** Every request must have the tag, so that one stranger's request in a batch cannot void the others. */
export const unwrap = (requests) =>
  requests.every((request) => equal(request.subarray(0, TAG.length), TAG))
    ? join(...requests.map((request) => request.subarray(TAG.length)))
    : undefined;

// ---- The scheme.

export const VOID = { kind: 'void' };
export const STALE = { kind: 'stale' };
const LABELS = Object.fromEntries(
  ['context', 'seed', 'ephemeral', 'coefficient', 'pad', 'check', 'key', 'complaint'].map((label) => [
    label,
    ascii(`phalanx/seal/${label}/v1`),
  ]),
);

/** All that is derived for one slot in one epoch. */
export class Seal {
  constructor(p, terms, slot) {
    Object.assign(this, { p, terms, n: terms.keys.length, f: Math.floor((terms.keys.length - 1) / 3) });
    terms.points ??= terms.keys.map(p.montgomeryKey);
    this.context = p.hash(LABELS.context, terms.id, u64(terms.epoch), slot.proposer, u64(slot.sequence));
  }

  derive(label, ...parts) {
    return this.p.hash(LABELS[label], this.context, ...parts);
  }

  pad(i, E, secret) {
    return this.derive('pad', u8(i), E, this.terms.points[i], secret);
  }

  check(i, E, share) {
    return this.derive('check', u8(i), E, share);
  }

  shares(seed) {
    const rest = Array.from({ length: this.f }, (_, k) => this.derive('coefficient', seed, u8(k + 1)));
    return split([seed, ...rest], this.n);
  }

  /** A function of the seed alone, so whoever has the seed can make it again. */
  header(seed) {
    const { E, secretWith } = this.p.ephemeral(this.derive('ephemeral', seed));
    const entries = this.shares(seed).flatMap((share, i) => [
      xor(share, this.pad(i, E, secretWith(this.terms.points[i]))),
      this.check(i, E, share),
    ]);
    return join(u64(this.terms.epoch), E, ...entries);
  }

  seal(requests, random) {
    const plain = pack(requests);
    const seed = this.derive('seed', random, plain);
    return { seed, envelope: join(this.header(seed), this.p.encrypt(this.derive('key', seed), plain)) };
  }
}

/** One sealed command at its position. Replicas and auditors share it. */
export class Sealed extends Seal {
  constructor(p, terms, slot, digest, envelope) {
    super(p, terms, slot);
    this.envelope = envelope;
    this.E = envelope.subarray(8, 40);
    this.headerBytes = 40 + 64 * this.n;
    this.statement = join(LABELS.complaint, terms.id, digest);
    // These two verdicts need no message.
    if (!equal(envelope.subarray(0, 8), u64(terms.epoch))) this.atOnce = STALE;
    else if (envelope.length < this.headerBytes + 16) this.atOnce = VOID;
  }

  fits(i, share) {
    const check = this.envelope.subarray(72 + 64 * i, 104 + 64 * i);
    return share.length === 32 && equal(this.check(i, this.E, share), check);
  }

  /** Member i's one answer. A share that does not fit is never shown: it would give away the pad. */
  answer(i, key) {
    const secret = key.secretWith(this.E);
    const share =
      secret && xor(this.envelope.subarray(40 + 64 * i, 72 + 64 * i), this.pad(i, this.E, secret));
    if (share && this.fits(i, share)) return { share };
    return { complaint: key.sign(this.statement) };
  }

  judge(seed) {
    if (!equal(this.header(seed), this.envelope.subarray(0, this.headerBytes))) return VOID;
    const plain = this.p.decrypt(this.derive('key', seed), this.envelope.subarray(this.headerBytes));
    const requests = plain && unpack(plain, this.terms.limits);
    return requests ? { kind: 'open', seed, requests } : VOID;
  }

  complains(i, signature) {
    return this.p.verify(this.terms.keys[i], this.statement, signature);
  }

  /** The verdict that evidence proves, or undefined if it proves nothing. */
  verify({ seed, shares, complaints }) {
    if (this.atOnce) return this.atOnce;
    if (seed) {
      const verdict = seed.length === 32 ? this.judge(seed) : VOID;
      return verdict === VOID ? undefined : verdict;
    }
    const list = shares ?? complaints ?? [];
    const isRising = list.every(([i], at) => i > (list[at - 1]?.[0] ?? -1) && i < this.n);
    if (list.length !== this.f + 1 || !isRising) return undefined;
    if (shares)
      return list.every(([i, share]) => this.fits(i, share)) ? this.judge(interpolate(list)) : undefined;
    return list.every(([i, signature]) => this.complains(i, signature)) ? VOID : undefined;
  }
}

/** Result 0 of the outer command. It must not say which evidence this replica happened to get. */
export const resultOf = (verdict, innerResults) =>
  verdict.kind === 'open'
    ? { refused: false, value: join(verdict.seed, innerResults) }
    : { refused: true, value: ascii(verdict.kind) };
