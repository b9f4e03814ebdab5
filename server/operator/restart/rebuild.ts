// Cuts a copy's history off at a position, checks all of it, and computes the application's state from it again.
import type { Hex } from '../../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../../sdk/protocol/cluster.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import { DamageError } from '../../context/damage.js';
import { Applications } from '../../node/applications.js';
import { NodeEquipment } from '../../node/equipment.js';
import { Keyring } from '../../node/keyring.js';
import { reExecute } from '../../node/re-execute.js';
import type { Settings } from '../../node/settings.js';
import { wholeSnapshots } from '../../node/starting-point.js';
import { isVouched } from '../../snapshots/signers.js';
import { checkHistory } from '../../storage/check-history.js';
import { stateDigest, truncate } from '../../storage/restart.js';
import { keepOnlySnapshots } from '../../storage/rewind.js';
import type { Store } from '../../storage/store.js';

export interface Rebuilt {
  chain: Hex;
  state: Hex;
  /** Of the order-batch that released the position, in the newest epoch. */
  height: number;
  /** The position of the snapshot that the state was computed from, or 0. */
  after: number;
}

/** Returns the last checkpoint's positions. */
function checkReceipts({ checkpoints, floor }: Store, epochs: Epochs, position: number): number[] {
  let [first, count] = [floor.position + 1, 0];
  while (first + count <= position) {
    first += count;
    const checkpoint = checkpoints.covering(first);
    const signers = new Set(checkpoint?.signatures.map(({ replica }) => replica));
    if (
      checkpoint?.first !== first ||
      first + checkpoint.count - 1 > position ||
      signers.size <= faultsTolerated(epochs.at(first).replicas.length)
    )
      throw new DamageError(`the receipt of position ${first}`);
    count = checkpoint.count;
  }
  return Array.from({ length: count }, (_, i) => first + i);
}

/** The stage of a snapshot is the copy's word, so only signatures count. */
function keepVouchedSnapshots(store: Store, epochs: Epochs): void {
  const vouched = wholeSnapshots(store.snapshots).filter(({ header, signedName }) =>
    isVouched(epochs.get(header.epoch), signedName),
  );
  keepOnlySnapshots(
    store,
    vouched.map(({ id }) => id),
  );
  for (const snapshot of vouched) snapshot.setStage('kept');
}

/** `epochs` end with the one that is cut off. `settings` are of a new member, whose folder has the application's code. */
export async function rebuild(
  store: Store,
  epochs: Epochs,
  position: number,
  settings: Settings,
): Promise<Rebuilt> {
  const { newest } = epochs;
  const { floor } = store;
  if (position < floor.position || floor.epoch > newest.epoch)
    throw new DamageError('the start of the history');
  const batch = checkReceipts(store, epochs, position).filter((at) => at > newest.after);
  const height = batch.reduce(
    (most, at) => Math.max(most, store.commitments.at(at)?.pickedAtHeight ?? 0),
    floor.epoch === newest.epoch ? floor.height : 0,
  );
  store.begin();
  truncate(store, newest.epoch, height, position);
  keepVouchedSnapshots(store, epochs);
  store.sync();
  if (checkHistory(store.database, store.integrity) !== position)
    throw new DamageError(`position ${position}`);

  const situation = { current: newest, joinable: newest, patched: newest, known: epochs.all };
  const applications = await Applications.load(settings, situation, {}, { info() {}, warn() {} });
  const equipment = new NodeEquipment(
    new Keyring(settings.key),
    applications,
    store.applicationState,
    () => {},
  );
  await equipment.refresh(epochs.all);
  const { after } = reExecute(store, epochs, equipment);
  return { chain: store.commitments.tip().chain, state: stateDigest(store.database), height, after };
}
