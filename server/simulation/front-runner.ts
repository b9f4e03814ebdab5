// Races every request that a faulty replica can read, as soon as it can, and every sealed command blind before that.
import { fromHex, sha256, utf8 } from '../../sdk/protocol/bytes.js';
import { type Cluster, sealingOf } from '../../sdk/protocol/cluster.js';
import type { Command } from '../../sdk/protocol/command.js';
import { Seal, sealingTerms } from '../../sdk/protocol/sealing/seal.js';
import { splitIntoCommands } from '../api/write/split.js';
import type { Identity, Instant } from '../context/context.js';
import { type SigningKey, signCommand, signingKey } from '../crypto/ed25519.js';
import { sodiumPrimitives } from '../crypto/sealing.js';
import type { Origin } from '../mempool/admission.js';
import type { Core } from '../replica/core.js';
import { Eavesdropper } from './eavesdropper.js';
import { blindRace, informedRace, isRace } from './race-requests.js';

const MAX_OVERHEARD = 4096;

/** The key under which a replica front-runs. It follows from the replica's own, so a restart keeps it. */
export const attackerKey = (replicaKey: SigningKey): SigningKey =>
  signingKey(fromHex(sha256(replicaKey.sign(utf8('phalanx/attacker-key/v1')))));

export class FrontRunner {
  private readonly cluster: Cluster;
  private readonly key: SigningKey;
  private readonly eavesdropper: Eavesdropper;
  private readonly mustSeal: boolean;
  /** Races that the event in hand has prompted. */
  private readonly unsent: Uint8Array[] = [];
  /** Races against requests that this replica's gateway has not yet made into a command. */
  private readonly overheard: Uint8Array[] = [];

  constructor(
    { cluster, key }: Identity,
    private readonly honest: Core,
    leakedKeys: readonly SigningKey[],
  ) {
    this.cluster = cluster;
    this.key = attackerKey(key);
    this.mustSeal = sealingOf(cluster) === 'required';
    // Two front-runners must not race each other for ever, and cannot tell each other's envelopes from a victim's.
    this.eavesdropper = new Eavesdropper(cluster, [key, ...leakedKeys], {
      read: (command, requests) => {
        if (this.isPast(command)) return;
        for (const request of requests) if (!isRace(request)) this.unsent.push(informedRace(request));
      },
      shut: (command) => {
        if (!this.mustSeal && !this.isPast(command)) this.unsent.push(blindRace(command.digest));
      },
    });
  }

  /** A request that was posted to this replica, before the replica seals it. */
  overhear(request: Uint8Array): void {
    if (this.overheard.length < MAX_OVERHEARD) this.overheard.push(informedRace(request));
  }

  /** Call before the honest replica takes the command, so that the race is ahead of it in the log and on the links. */
  see(command: Command, origin: Origin, now: Instant): void {
    if (origin.forward && this.overheard.length > 0) this.unsent.push(...this.overheard.splice(0));
    else this.eavesdropper.see(command);
    this.race(now);
  }

  hear(from: number, message: Uint8Array, now: Instant): void {
    this.eavesdropper.hear(from, message);
    this.race(now);
  }

  forgetExecuted(): void {
    this.eavesdropper.forget((digest) => !this.honest.isPending(digest));
  }

  private isPast({ proposer, sequence }: Command): boolean {
    return sequence <= this.honest.proposer(proposer).committedSequence;
  }

  /** Its commands go out on the links to its peers, which is the shortest way that a replica has. */
  private race(now: Instant): void {
    const { cluster, key, honest, mustSeal } = this;
    const races = this.unsent
      .splice(0)
      .map((race) => ({ request: race.subarray(0, cluster.limits.requestBytes) }));
    for (const batch of splitIntoCommands(cluster, races, mustSeal)) {
      const slot = { proposer: key.publicKey, sequence: honest.proposer(key.publicKey).nextSequence };
      let requests: Uint8Array[] = batch.map(({ request }) => request);
      if (mustSeal) {
        // It has nothing to hide, and a core reads no random source.
        const seal = new Seal(sodiumPrimitives, sealingTerms(cluster), slot);
        requests = seal.close(requests, new Uint8Array(32)).pieces;
      }
      honest.submit(
        signCommand(cluster.id, key, slot.sequence, requests),
        { sentToAll: true, forward: true },
        now,
      );
    }
  }
}
