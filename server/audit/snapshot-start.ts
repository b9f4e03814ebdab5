// Where an audit of a pruned history begins: what the rule knew at a snapshot that f+1 members have signed.
import { sha256, toHex } from '../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { type Block, readDecision } from '../consensus/hotstuff/block.js';
import type { Picked, Released } from '../ordering/types.js';
import {
  decisionIn,
  decodeManifest,
  type Header,
  hashOfManifest,
  parkedIn,
  rowsOf,
  SECTION,
  sequenceIn,
} from '../snapshots/format.js';
import { signersOf } from '../snapshots/signers.js';
import { comparePoints } from '../storage/floor.js';
import type { SnapshotSummary } from './report.js';
import { Lie, type ListedSnapshot, type Sources } from './sources.js';

/**
 * One faulty replica can list a snapshot whose history nobody serves, and the oldest is the next to be pruned. So an
 * audit that has run into pruning takes one that f+1 replicas list, and in the end the newest of those.
 */
export type Choice = 'oldest' | 'oldest-held' | 'newest-held';

export interface SnapshotStart {
  header: Header;
  parked: Picked[];
  /** The last that was executed, unless the epoch had just begun. */
  block: Block | undefined;
}

/** Undefined if too few have signed it, or if a restart has abandoned it. */
function vouched(listed: ListedSnapshot, epochs: Epochs): SnapshotSummary | undefined {
  const { height, position, manifest } = listed;
  const epoch = epochs.get(listed.epoch);
  if (!epoch || position > (epochs.get(epoch.epoch + 1)?.after ?? position)) return undefined;
  const { numbers } = epoch;
  const signatures = listed.signatures.map(({ replica, signature }) => ({
    place: numbers.indexOf(replica),
    signature,
  }));
  const replicas = signersOf(epoch, { ...listed, signatures }).map((place) => numbers[place] as number);
  if (replicas.length < signatures.length)
    throw new Lie(`listed a snapshot of position ${position} with a false signature`);
  return replicas.length > faultsTolerated(numbers.length)
    ? { epoch: epoch.epoch, height, position, manifest, replicas }
    : undefined;
}

export async function chooseSnapshot(
  epochs: Epochs,
  sources: Sources,
  choice: Choice,
): Promise<SnapshotSummary | undefined> {
  const lists = await sources.each(async (source) =>
    (await source.snapshots()).flatMap((listed) => vouched(listed, epochs) ?? []),
  );
  const all = lists.flatMap((list) => list ?? []).sort(comparePoints);
  const isHeld = ({ manifest }: SnapshotSummary): boolean =>
    lists.filter((list) => list?.some((one) => one.manifest === manifest)).length >
    faultsTolerated(lists.length);
  if (choice === 'oldest') return all[0];
  return (choice === 'oldest-held' ? all.find(isHeld) : all.findLast(isHeld)) ?? all.at(-1);
}

/** Fills `released`. The order does not depend on the application's state, so that is not fetched. */
export async function fetchSnapshot(
  { manifest, position }: SnapshotSummary,
  { replicas }: Epoch,
  sources: Sources,
  released: Released,
): Promise<SnapshotStart> {
  const what = `the snapshot of position ${position}`;
  const { header, chunks } = await sources.any(`the manifest of ${what}`, async (source) => {
    const bytes = await source.manifest(manifest);
    if (hashOfManifest(bytes) !== manifest) throw new Lie(`served a false manifest of ${what}`);
    return decodeManifest(bytes);
  });
  const start: SnapshotStart = { header, parked: [], block: undefined };
  for (const [number, { section, hash }] of chunks.entries()) {
    if (section === SECTION.state) break;
    const chunk = await sources.any(`chunk ${number} of ${what}`, async (source) => {
      const bytes = await source.chunk(manifest, number);
      if (sha256(bytes) !== hash) throw new Lie(`served a false chunk ${number} of ${what}`);
      return bytes;
    });
    for (const row of rowsOf(chunk)) {
      if (section === SECTION.decisions) start.block = readDecision(decisionIn(row), replicas.length).block;
      else if (section === SECTION.parked) start.parked.push(parkedIn(row));
      else released.set(toHex(row.key), sequenceIn(row));
    }
  }
  return start;
}
