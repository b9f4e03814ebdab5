// Reads all that reaches a faulty replica, and opens each sealed command at the first moment at which it can.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { type Cluster, faultsTolerated } from '../../sdk/protocol/cluster.js';
import { Reader } from '../../sdk/protocol/codec.js';
import { type Command, decodeCommand, requestsOf } from '../../sdk/protocol/command.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { envelopeIn } from '../../sdk/protocol/sealing/record.js';
import { Seal, sealingTerms } from '../../sdk/protocol/sealing/seal.js';
import { interpolate, type Share } from '../../sdk/protocol/sealing/shamir.js';
import type { SigningKey } from '../crypto/ed25519.js';
import { sodiumPrimitives } from '../crypto/sealing.js';
import { decodeMempoolMessage } from '../mempool/messages.js';
import { CHANNELS } from '../replica/messages.js';
import { decodeSealingMessage, type PlacedEvidence } from '../sealing/messages.js';

/** Past this, shares of further unseen commands are dropped. */
const MAX_SIGHTINGS = 16_384;

/** Each is called at most once for a command. */
export interface Findings {
  read(command: Command, requests: Uint8Array[]): void;
  /** It is sealed, and cannot be opened yet. */
  shut(command: Command): void;
}

interface Sighting {
  hasBody: boolean;
  /** By place. They may come before the body, so they are checked only when used. */
  shares: Map<number, Uint8Array>;
  /** As a peer's answer gave it. */
  position?: number;
  shut?: { command: Command; seal: Seal; envelope: Uint8Array } | undefined;
}

export class Eavesdropper {
  private readonly sightings = new Map<Hex, Sighting>();
  private readonly keys: [place: number, key: SigningKey][];

  /** `keys` are the members' keys that it holds. */
  constructor(
    private readonly cluster: Cluster,
    keys: readonly SigningKey[],
    private readonly findings: Findings,
  ) {
    this.keys = cluster.replicas.flatMap((member, place): [number, SigningKey][] => {
      const key = keys.find(({ publicKey }) => publicKey === member.key);
      return key ? [[place, key]] : [];
    });
  }

  see(command: Command): void {
    const sighting = this.sightingOf(command.digest);
    if (sighting.hasBody) return;
    sighting.hasBody = true;
    const requests = requestsOf(command.body);
    const envelope = envelopeIn(this.cluster, requests);
    if (!envelope) {
      this.findings.read(command, requests);
      return;
    }
    const seal = new Seal(sodiumPrimitives, sealingTerms(this.cluster), command);
    if (seal.verdictAtOnce(envelope)) return;
    sighting.shut = { command, seal, envelope };
    for (const [place, key] of this.keys) {
      const share = seal.unbox(envelope, place, key);
      if (share) sighting.shares.set(place, share);
    }
    if (!this.tryShares(sighting, [...sighting.shares])) this.findings.shut(command);
  }

  /** Takes any bytes from a peer. */
  hear(from: number, message: Uint8Array): void {
    try {
      const channel = new Reader(message).choice(CHANNELS);
      if (channel === 'mempool') this.hearBodies(message.subarray(1));
      else if (channel === 'sealing') this.hearShares(from, message.subarray(1));
    } catch (error) {
      if (!(error instanceof FormatError)) throw error;
    }
  }

  forget(isOver: (digest: Hex) => boolean): void {
    for (const digest of this.sightings.keys()) if (isOver(digest)) this.sightings.delete(digest);
  }

  private hearBodies(bytes: Uint8Array): void {
    const message = decodeMempoolMessage(bytes, this.cluster.replicas.length);
    const bodies =
      message.kind === 'forward' ? [message.body] : message.kind === 'bodies' ? message.bodies : [];
    for (const body of bodies) this.see(decodeCommand(this.cluster.id, body));
  }

  private hearShares(from: number, bytes: Uint8Array): void {
    const message = decodeSealingMessage(bytes, this.cluster.replicas.length);
    if (message.kind === 'evidence') this.hearEvidence(message.page);
    if (message.kind !== 'answers') return;
    for (const { position, digest, kind, bytes: share } of message.answers) {
      if (kind !== 'share' || (this.sightings.size >= MAX_SIGHTINGS && !this.sightings.has(digest))) continue;
      const sighting = this.sightingOf(digest);
      sighting.position = position;
      sighting.shares.set(from, share);
      this.tryShares(sighting, [...sighting.shares]);
    }
  }

  /** Evidence names no command, so it is tried on each envelope that may be at its position. */
  private hearEvidence(page: readonly PlacedEvidence[]): void {
    const all = [...this.sightings.values()];
    const placed = new Map(all.map((sighting) => [sighting.position, sighting]));
    for (const { position, evidence } of page) {
      if (evidence.kind === 'complaint') continue;
      const known = placed.get(position);
      (known ? [known] : all).some((sighting) =>
        evidence.kind === 'seed'
          ? this.trySeed(sighting, evidence.seed)
          : this.tryShares(sighting, evidence.list),
      );
    }
  }

  private tryShares(sighting: Sighting, shares: readonly Share[]): boolean {
    const { shut } = sighting;
    if (!shut) return false;
    const needed = faultsTolerated(this.cluster.replicas.length) + 1;
    const fitting = shares.filter(([place, share]) => shut.seal.fits(shut.envelope, place, share));
    return fitting.length >= needed && this.trySeed(sighting, interpolate(fitting.slice(0, needed)));
  }

  private trySeed(sighting: Sighting, seed: Uint8Array): boolean {
    const { shut } = sighting;
    const requests = shut?.seal.decrypt(shut.envelope, seed);
    if (!shut || !requests) return false;
    sighting.shut = undefined;
    this.findings.read(shut.command, requests);
    return true;
  }

  private sightingOf(digest: Hex): Sighting {
    const sighting = this.sightings.get(digest) ?? { hasBody: false, shares: new Map() };
    this.sightings.set(digest, sighting);
    return sighting;
  }
}
