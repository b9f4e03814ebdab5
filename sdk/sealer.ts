// Which of a client's commands are sealed, for which members, and how much then fits one.
import { randomBytes } from '@noble/hashes/utils.js';
import { ConnectError } from './errors.js';
import type { Settings } from './options.js';
import { sealingOf } from './protocol/cluster.js';
import { buildCommand, COMMAND_HEADER_BYTES, type Command, type Slot } from './protocol/command.js';
import type { Epoch } from './protocol/epochs/epoch.js';
import { FormatError } from './protocol/errors.js';
import { ORDERED_QUERY_PREFIX } from './protocol/results.js';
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
  /** Once it seals it goes on, whatever later epochs allow. */
  private sealsAll: boolean;
  private readonly padTo: number;
  /** Why the newest epoch cannot take what the settings ask for. */
  fault: ConnectError | FormatError | undefined;

  constructor(
    private cluster: Epoch,
    private readonly settings: Pick<Settings, 'sealed' | 'padTo'>,
  ) {
    this.sealsAll = settings.sealed ?? false;
    this.padTo = settings.padTo;
    this.enter(cluster);
  }

  enter(epoch: Epoch): void {
    this.cluster = epoch;
    this.sealsAll ||= this.settings.sealed === undefined && sealingOf(epoch) === 'required';
    this.fault = this.findFault();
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
    const isSealed =
      this.sealsAll ||
      (groups[0]?.isAlone && RequestGroup.requestsOf(groups).some((request) => this.sealsAlone(request)));
    if (!isSealed) return { command: RequestGroup.join(this.cluster.id, slot, groups) };
    return this.seal(slot, RequestGroup.requestsOf(groups), this.padTo);
  }

  /** A command that does nothing: an empty query. Every plan's limits have room for it. */
  filler(slot: Slot): Draft {
    const { cluster } = this;
    const requests = [ORDERED_QUERY_PREFIX];
    if (this.sealsAll || sealingOf(cluster) === 'required') return this.seal(slot, requests, 0);
    return { command: buildCommand(cluster.id, slot, requests) };
  }

  private seal(slot: Slot, requests: readonly Uint8Array[], padTo: number): Draft {
    const { seed, pieces } = new Seal(primitives, this.terms, slot).close(
      requests,
      randomBytes(SEED_BYTES),
      padTo,
    );
    return { command: buildCommand(this.cluster.id, slot, pieces), seed };
  }

  private findFault(): ConnectError | FormatError | undefined {
    const { sealsAll, padTo } = this;
    const sealing = sealingOf(this.cluster);
    if (sealsAll && sealing === 'off') {
      return new ConnectError('sealing-off', 'sealing is off in this cluster, so nothing was sent', {
        remedy: 'Use a cluster that allows sealing, or send the requests unsealed.',
      });
    }
    if (!sealsAll && sealing === 'required') {
      return new ConnectError('sealed-only', 'this cluster takes only sealed commands', {
        remedy: SEALED_ONLY_REMEDY,
      });
    }
    if (padTo === 0) return undefined;
    if (!sealsAll)
      return new FormatError('padTo: only sealed commands are padded', { remedy: SEALED_ONLY_REMEDY });
    if (this.fits(COMMAND_HEADER_BYTES)) return undefined;
    return new FormatError(`padTo: ${padTo} bytes, once sealed, do not fit a command of this cluster`);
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
