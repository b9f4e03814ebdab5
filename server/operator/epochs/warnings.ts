// What a plan may do that its operators did not have in mind.
import {
  faultsTolerated,
  type Limits,
  leastFormatOf,
  sealingOf,
  type Terms,
} from '../../../sdk/protocol/cluster.js';
import { type Epoch, placeOf } from '../../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';

const SIZES: (keyof Limits)[] = ['requestBytes', 'commandBytes', 'requestsPerCommand'];

const dropsCommands = (old: Terms, next: Terms): boolean =>
  SIZES.some((name) => next.limits[name] < old.limits[name]) ||
  (next.proposers !== undefined && !old.proposers?.every((key) => next.proposers?.includes(key)));

/** Version 0.1.0 knows only the first file, and only if that is of format 1. */
function forReleasedClients({ first, newest }: Epochs, next: Terms): (string | false)[] {
  const faults = faultsTolerated(first.replicas.length);
  const known = ({ replicas }: Terms): number =>
    replicas.filter(({ key }) => placeOf(first, key) >= 0).length;
  if (leastFormatOf(first) > 1 || known(newest) <= faults) return [];
  if (known(next) <= faults)
    return [
      `will stop working: they need ${faults + 1} keys of the first file among the members, and ${known(next)} stay`,
    ];
  return [
    sealingOf(next) === 'required' && sealingOf(newest) !== 'required' && 'cannot seal, and will be refused',
    sealingOf(next) === 'allowed' &&
      sealingOf(newest) === 'off' &&
      "cannot read or verify other clients' sealed commands",
    known(next) < known(newest) && 'will go on trusting the retired keys',
    next.replicas.some(({ key }) => placeOf(newest, key) < 0) &&
      'reach newcomers only by relay, which weakens their fairness',
    faultsTolerated(next.replicas.length) > Math.max(faults, faultsTolerated(newest.replicas.length)) &&
      'will get receipts with too few signatures for the new members, which must be fetched again',
    dropsCommands(newest, next) && 'stall if the new terms drop a pending command of theirs',
  ];
}

function forAll(old: Epoch, next: Terms): (string | false)[] {
  const [before, after] = [old, next].map(({ replicas }) => faultsTolerated(replicas.length)) as [
    number,
    number,
  ];
  return [
    after < before && `the cluster will tolerate ${after} faulty, not ${before}`,
    next.application !== old.application &&
      `"${next.application}" will start on the state that "${old.application}" leaves`,
    next.proposers !== undefined &&
      !old.proposers &&
      'with a list of proposers, POST /v1/requests is refused',
    sealingOf(next) !== 'off' && sealingOf(old) === 'off' && 'sealing cannot be turned off again',
  ];
}

export function warningsOf(epochs: Epochs, next: Terms): string[] {
  const released = forReleasedClients(epochs, next).map((text) => text && `clients of version 0.1.0 ${text}`);
  return [...forAll(epochs.newest, next), ...released].filter((text) => text !== false);
}
