// Which of a client's commands are sealed, for which members, and how much then fits one.
import { randomBytes } from '@noble/hashes/utils.js';
import { ConnectError } from './errors.js';
import type { Settings } from './options.js';
import { type Cluster, sealingOf } from './protocol/cluster.js';
import { buildCommand, COMMAND_HEADER_BYTES, type Command, type Slot } from './protocol/command.js';
import { FormatError } from './protocol/errors.js';
import { isTagged, listBytes, sealedCommandBytes } from './protocol/sealing/envelope.js';
import { primitives } from './protocol/sealing/primitives.js';
import { SEED_BYTES, Seal, type SealingTerms, sealingTerms } from './protocol/sealing/seal.js';
import { RequestGroup } from './request-group.js';

/** A command to sign, and its seed if it is sealed. */
export interface Draft {
  command: Command;
  seed?: Uint8Array;
}

export const SEALED_ONLY_REMEDY = 'Connect with sealed: true, or give submit --sealed.';

export class Sealer {
  private readonly sealsAll: boolean;
  private readonly padTo: number;

  /** Throws if the cluster cannot take what the settings ask for. */
  constructor(
    private readonly cluster: Cluster,
    { sealed, padTo }: Pick<Settings, 'sealed' | 'padTo'>,
  ) {
    const sealing = sealingOf(cluster);
    this.sealsAll = sealed ?? sealing === 'required';
    this.padTo = padTo;
    if (this.sealsAll && sealing === 'off') {
      throw new ConnectError('sealing-off', 'sealing is off in this cluster, so nothing was sent', {
        remedy: 'Use a cluster that allows sealing, or send the requests unsealed.',
      });
    }
    if (!this.sealsAll && sealing === 'required') {
      throw new ConnectError('sealed-only', 'this cluster takes only sealed commands', {
        remedy: SEALED_ONLY_REMEDY,
      });
    }
    if (padTo === 0) return;
    if (!this.sealsAll)
      throw new FormatError('padTo: only sealed commands are padded', { remedy: SEALED_ONLY_REMEDY });
    if (!this.fits(COMMAND_HEADER_BYTES))
      throw new FormatError(`padTo: ${padTo} bytes, once sealed, do not fit a command of this cluster`);
  }

  /** The largest plain command whose requests may travel together. Any one request fits by the cluster's terms. */
  get maxBytes(): number {
    const { commandBytes } = this.cluster.limits;
    if (!this.sealsAll) return commandBytes;
    let [fitting, tooLarge] = [COMMAND_HEADER_BYTES, commandBytes];
    while (tooLarge - fitting > 1) {
      const middle = (fitting + tooLarge) >>> 1;
      if (this.fits(middle)) fitting = middle;
      else tooLarge = middle;
    }
    return fitting;
  }

  /** Replicas would take a plain request that starts like an envelope for one, so it is sealed by itself. */
  sealsAlone(request: Uint8Array): boolean {
    return !this.sealsAll && isTagged(request) && sealingOf(this.cluster) !== 'off';
  }

  /** Each call draws a new seed. */
  draft(slot: Slot, groups: readonly RequestGroup[]): Draft {
    const { id } = this.cluster;
    if (!this.sealsAll && !groups[0]?.isAlone) return { command: RequestGroup.join(id, slot, groups) };
    const seal = new Seal(primitives, this.terms, slot);
    const { seed, pieces } = seal.close(RequestGroup.requestsOf(groups), randomBytes(SEED_BYTES), this.padTo);
    return { command: buildCommand(id, slot, pieces), seed };
  }

  /** The members that this client seals for. */
  private get terms(): SealingTerms {
    return sealingTerms(this.cluster);
  }

  private fits(plainCommandBytes: number): boolean {
    const { points, limits } = this.terms;
    const bytes = listBytes(0, plainCommandBytes - COMMAND_HEADER_BYTES);
    return sealedCommandBytes(bytes, points.length, limits, this.padTo) <= limits.commandBytes;
  }
}
