import { type Member, sealingOf, type Terms } from '../../../sdk/protocol/cluster.js';
import { placeOf } from '../../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import { nameOf } from '../../operator/epochs/progress.js';
import { flagOf, LIMIT_NAMES } from '../flags/cluster.js';
import { describeSize } from './describe-cluster.js';
import { formatColumns } from './terminal.js';

const termRows = (terms: Terms): [name: string, value: string][] => [
  ['size', describeSize(terms.replicas.length)],
  ['strategy', terms.strategy],
  ['sealing', sealingOf(terms)],
  ['certificates', terms.certificates],
  ['group key', terms.groupKey ?? 'none'],
  ['application', terms.application],
  ['code', terms.applicationHash ?? 'no hash'],
  ['proposers', terms.proposers ? 'listed keys' : 'anyone'],
  ...LIMIT_NAMES.map((name): [string, string] => [flagOf(name).slice(2), String(terms.limits[name])]),
];

const entryOf = ({ name, key, api, peer }: Member): string =>
  [name, key, api, peer].filter(Boolean).join('  ');

/** Every difference between the newest epoch and these terms, a row each. */
export function changesOf(epochs: Epochs, next: Terms): [what: string, detail: string][] {
  const old = epochs.newest;
  const before = new Map(termRows(old));
  const rows: [string, string][] = [];
  for (const member of old.replicas)
    if (placeOf(next, member.key) < 0) rows.push([`remove ${nameOf(epochs, member)}`, entryOf(member)]);
  for (const member of next.replicas) {
    const was = old.replicas[placeOf(old, member.key)];
    const who = nameOf(epochs, member);
    if (!was)
      rows.push([
        `add ${epochs.numberOf(member.key) === undefined ? 'newcomer' : `retired ${who}`}`,
        entryOf(member),
      ]);
    else if (entryOf(was) !== entryOf(member)) rows.push([`move ${who}`, entryOf(member)]);
    if (was?.shareKey && member.shareKey && was.shareKey !== member.shareKey)
      rows.push([`new share for ${who}`, member.shareKey]);
  }
  for (const [name, value] of termRows(next))
    if (before.get(name) !== value) rows.push([name, `${before.get(name)} -> ${value}`]);
  const [had, has] = [new Set(old.proposers), new Set(next.proposers)];
  for (const key of has) if (!had.has(key)) rows.push(['allow proposer', key]);
  for (const key of has.size > 0 ? had : []) if (!has.has(key)) rows.push(['bar proposer', key]);
  return rows;
}

export function describePlan(epochs: Epochs, next: Terms, epochId: string): string {
  const changes = formatColumns(changesOf(epochs, next).map(([what, detail]) => [`  ${what}`, detail]));
  return `Plan ${epochId} for epoch ${epochs.newest.epoch + 1} of cluster ${epochs.first.id}:\n${changes || '  no change'}`;
}
