// The scheme of docs/sealing.md: all that is derived for one slot in one epoch.
import { ed25519 } from '@noble/curves/ed25519.js';
import { equalBytes, fromHex, type Hex, sha256, utf8 } from '../bytes.js';
import { type Cluster, faultsTolerated, type Limits } from '../cluster.js';
import { Writer } from '../codec.js';
import type { Slot } from '../command.js';
import { AEAD_TAG_BYTES, headerBytes, pack, unpack, wrap } from './envelope.js';
import { SHARE_BYTES, shareAt } from './shamir.js';
import type { ExchangeKey, Primitives } from './types.js';

export const SEED_BYTES = 32;
const EPOCH_BYTES = 8;

/** The members and limits that a command is sealed for. */
export interface SealingTerms {
  id: Hex;
  epoch: number;
  /** The members' Ed25519 keys as X25519 keys, in the order of their list. */
  points: readonly Uint8Array[];
  limits: Limits;
}

const termsByCluster = new WeakMap<Cluster, SealingTerms>();

/** A first file states the terms of epoch 0. */
export function sealingTerms(cluster: Cluster & { epoch?: number }): SealingTerms {
  const terms = termsByCluster.get(cluster) ?? {
    id: cluster.id,
    epoch: cluster.epoch ?? 0,
    points: cluster.replicas.map(({ key }) => ed25519.utils.toMontgomery(fromHex(key))),
    limits: cluster.limits,
  };
  termsByCluster.set(cluster, terms);
  return terms;
}

const label = (name: string): Uint8Array => utf8(`phalanx/seal/${name}/v1`);
const [CONTEXT, SEED, EPHEMERAL, COEFFICIENT, PAD, CHECK, KEY, COMPLAINT] = [
  label('context'),
  label('seed'),
  label('ephemeral'),
  label('coefficient'),
  label('pad'),
  label('check'),
  label('key'),
  label('complaint'),
];

/** What a member signs when its box holds no share that fits. */
export const complaintStatement = (clusterId: Hex, digest: Hex): Uint8Array =>
  new Writer().raw(COMPLAINT).hex(clusterId).hex(digest).finish();

const xor = (a: Uint8Array, b: Uint8Array): Uint8Array => b.map((byte, i) => byte ^ (a[i] as number));

const ephemeralIn = (envelope: Uint8Array): Uint8Array => envelope.subarray(EPOCH_BYTES, headerBytes(0));
const boxIn = (envelope: Uint8Array, place: number): Uint8Array =>
  envelope.subarray(headerBytes(place), headerBytes(place) + SHARE_BYTES);
const checkIn = (envelope: Uint8Array, place: number): Uint8Array =>
  envelope.subarray(headerBytes(place) + SHARE_BYTES, headerBytes(place + 1));

export class Seal {
  readonly headerBytes: number;
  private readonly context: Uint8Array;

  constructor(
    private readonly primitives: Primitives,
    private readonly terms: SealingTerms,
    { proposer, sequence }: Slot,
  ) {
    this.headerBytes = headerBytes(terms.points.length);
    const writer = new Writer().raw(CONTEXT).hex(terms.id).u64(terms.epoch).hex(proposer).u64(sequence);
    this.context = fromHex(sha256(writer.finish()));
  }

  /** `random` is 32 fresh bytes. The pieces are the requests of the command to sign. */
  close(
    requests: readonly Uint8Array[],
    random: Uint8Array,
    padTo = 0,
  ): { seed: Uint8Array; pieces: Uint8Array[] } {
    const plain = pack(requests, padTo);
    const seed = this.derive(SEED, random, plain);
    const text = this.primitives.encrypt(this.derive(KEY, seed), plain);
    const ephemeral = this.ephemeralKey(seed);
    const envelope = new Writer(this.headerBytes + text.length)
      .u64(this.terms.epoch)
      .raw(ephemeral.publicKey);
    this.shares(seed).forEach((share, place) => {
      // A cluster file has no key of small order.
      const secret = ephemeral.secretWith(this.point(place)) as Uint8Array;
      envelope.raw(xor(share, this.pad(place, ephemeral.publicKey, secret)));
      envelope.raw(this.check(place, ephemeral.publicKey, share));
    });
    return { seed, pieces: wrap(envelope.raw(text).finish(), this.terms.limits) };
  }

  /** The verdict, if it needs no member's answer. The other methods take only an envelope that has none. */
  verdictAtOnce(envelope: Uint8Array): 'stale' | 'void' | undefined {
    const epoch = new Writer(EPOCH_BYTES).u64(this.terms.epoch).finish();
    if (!equalBytes(envelope.subarray(0, EPOCH_BYTES), epoch)) return 'stale';
    return envelope.length < this.headerBytes + AEAD_TAG_BYTES ? 'void' : undefined;
  }

  /** A member's share, if it fits. One that does not is never shown, since it would give the pad away. */
  unbox(header: Uint8Array, place: number, key: Pick<ExchangeKey, 'secretWith'>): Uint8Array | undefined {
    const ephemeral = ephemeralIn(header);
    const secret = key.secretWith(ephemeral);
    const share = secret && xor(boxIn(header, place), this.pad(place, ephemeral, secret));
    return share && this.fits(header, place, share) ? share : undefined;
  }

  fits(header: Uint8Array, place: number, share: Uint8Array): boolean {
    return equalBytes(this.check(place, ephemeralIn(header), share), checkIn(header, place));
  }

  /**
   * The requests, if the seed gives this very header and opens the text. Every box is built again, or the verdict
   * could depend on whose shares arrived. A member that has unboxed a fitting share may leave its own box out.
   */
  judge(envelope: Uint8Array, seed: Uint8Array, unboxedPlace?: number): Uint8Array[] | undefined {
    const ephemeral = this.ephemeralKey(seed);
    if (!equalBytes(ephemeral.publicKey, ephemeralIn(envelope))) return undefined;
    const isSound = this.shares(seed).every((share, place) => {
      if (!this.fits(envelope, place, share)) return false;
      if (place === unboxedPlace) return true;
      const secret = ephemeral.secretWith(this.point(place));
      return (
        secret && equalBytes(xor(share, this.pad(place, ephemeral.publicKey, secret)), boxIn(envelope, place))
      );
    });
    return isSound ? this.decrypt(envelope, seed) : undefined;
  }

  /** Enough for a seed that f+1 replicas have signed as the command's result. */
  decrypt(envelope: Uint8Array, seed: Uint8Array): Uint8Array[] | undefined {
    const plain = this.primitives.decrypt(this.derive(KEY, seed), envelope.subarray(this.headerBytes));
    return plain && unpack(plain, this.terms.limits);
  }

  private derive(name: Uint8Array, ...parts: Uint8Array[]): Uint8Array {
    return fromHex(sha256(name, this.context, ...parts));
  }

  private point(place: number): Uint8Array {
    return this.terms.points[place] as Uint8Array;
  }

  private ephemeralKey(seed: Uint8Array): ExchangeKey {
    return this.primitives.exchangeKey(this.derive(EPHEMERAL, seed));
  }

  private shares(seed: Uint8Array): Uint8Array[] {
    const { points } = this.terms;
    const coefficients = [seed];
    for (let k = 1; k <= faultsTolerated(points.length); k++)
      coefficients.push(this.derive(COEFFICIENT, seed, Uint8Array.of(k)));
    return points.map((_, place) => shareAt(coefficients, place));
  }

  private pad(place: number, ephemeral: Uint8Array, secret: Uint8Array): Uint8Array {
    return this.derive(PAD, Uint8Array.of(place), ephemeral, this.point(place), secret);
  }

  private check(place: number, ephemeral: Uint8Array, share: Uint8Array): Uint8Array {
    return this.derive(CHECK, Uint8Array.of(place), ephemeral, share);
  }
}
