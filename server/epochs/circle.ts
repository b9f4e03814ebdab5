// Whom a replica links to: the newest members, those of the plans that wait, and for a while those who have just left.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Member } from '../../sdk/protocol/cluster.js';
import { type Epoch, placeOf } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import type { SigningKey } from '../crypto/ed25519.js';
import type { Directory } from './directory.js';
import { type Equipment, seatIn } from './equipment.js';
import type { Plans } from './plans.js';
import type { Tenure } from './tenure.js';

/** For so long after a cut, by agreed time, those who left can still link. A retired key may be in a thief's hands. */
const FAREWELL_US = 86_400e6;
/** A leaver that was down during further changes must still hand over its commands. */
const FAREWELL_EPOCHS = 8;

/** A key that had a seat once, and has none in the newest epoch. */
export const isRetiredKey = (epochs: Epochs, key: Hex): boolean =>
  epochs.numberOf(key) !== undefined && placeOf(epochs.newest, key) < 0;

export class Circle {
  /** The peers that only a plan names. */
  learners: number[] = [];
  private asOf: { newest: Epoch; tenure: Tenure; plans: number; oldest: Epoch } | undefined;

  constructor(
    private readonly epochs: Epochs,
    private readonly plans: Plans,
    private readonly directory: Directory,
    private readonly equipment: Equipment,
  ) {}

  /** Brings the directory up to date. If there was reason to, it returns the key to link with. */
  update(tenure: Tenure, wallUs: number): SigningKey | undefined {
    const { epochs, directory, plans, equipment, asOf } = this;
    const { newest } = epochs;
    const oldest = this.oldestEpoch(tenure, wallUs);
    const isSameEpoch = asOf?.newest === newest && asOf.tenure === tenure;
    if (isSameEpoch && asOf.plans === plans.version && asOf.oldest === oldest) return undefined;
    this.asOf = { newest, tenure, plans: plans.version, oldest };

    const isOther = ({ key }: Member): boolean => !equipment.keys.some(({ publicKey }) => publicKey === key);
    const planned = plans.all.map(({ plan }) => plan.terms);
    const seated = epochs.all.slice(oldest.epoch);
    const lapsed = plans.lapsed.map(({ plan }) => plan.terms);
    directory.want([...lapsed, ...planned, ...seated].flatMap(({ replicas }) => replicas).filter(isOther));
    const newcomers = planned
      .flatMap(({ replicas }) => replicas)
      .filter((member) => placeOf(newest, member.key) < 0 && isOther(member));
    this.learners = [...new Set(newcomers.map(({ key }) => directory.peerOf(key)))];
    const seat = [...epochs.all.toReversed(), ...planned]
      .map((terms) => seatIn(terms, equipment))
      .find(({ self }) => self >= 0);
    return (seat ?? tenure.seat).key;
  }

  /** The first epoch whose members may still link. */
  private oldestEpoch(tenure: Tenure, wallUs: number): Epoch {
    const { epochs } = this;
    const { newest } = epochs;
    // Until a replica has entered the newest epoch, it may need those who have left, whatever the time.
    let oldest = tenure.epoch === newest ? newest : (newest.previous ?? newest);
    while (oldest.previous && newest.epoch - oldest.epoch < FAREWELL_EPOCHS) {
      if (wallUs >= (epochs.linkTo(oldest.epoch)?.receipt.timestamp ?? 0) + FAREWELL_US) break;
      oldest = oldest.previous;
    }
    return oldest;
  }
}
