// Planning a restart from what is left, and checking one before it is signed.
import { closeSync, existsSync, mkdirSync, mkdtempSync, openSync, renameSync, rmSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { toHex } from '../../../sdk/protocol/bytes.js';
import { placeOf } from '../../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { DamageError } from '../../context/damage.js';
import { PRIVATE_FILE, PRIVATE_FOLDER, syncPath } from '../../node/files.js';
import { Keyring } from '../../node/keyring.js';
import type { Settings } from '../../node/settings.js';
import { CHUNK_BYTES, firstHeader } from '../../snapshots/format.js';
import { Scan } from '../../snapshots/scan.js';
import { copyDatabase } from '../../storage/copies.js';
import { setOwner } from '../../storage/owner.js';
import { standingOf } from '../epochs/call-members.js';
import { type Change, makePlan } from '../epochs/make-plan.js';
import { type Rebuilt, rebuild } from './rebuild.js';
import { checkOneHistory, gatherReceipts, openCopy, type Remains } from './remains.js';
import { RestartFile } from './restart-file.js';

export interface Sources {
  /** Databases, backups and replicas' folders. */
  paths: readonly string[];
  /** Is told how far each reaches, or why it is of no use. */
  tell(line: string): void;
}

/** Private copies, which are gone afterwards. */
class Workshop {
  private readonly folder: string;
  private readonly opened: Remains[] = [];

  static async use<T>(beside: string, work: (workshop: Workshop) => Promise<T>): Promise<T> {
    const workshop = new Workshop(dirname(resolve(beside)));
    try {
      return await work(workshop);
    } finally {
      for (const { store } of workshop.opened) store.close();
      rmSync(workshop.folder, { recursive: true, force: true });
    }
  }

  private constructor(parent: string) {
    mkdirSync(parent, { recursive: true, mode: PRIVATE_FOLDER });
    this.folder = mkdtempSync(join(parent, 'restart-work-'));
  }

  open(source: string, epochs: Epochs): Remains {
    const remains = openCopy(source, epochs, this.folder);
    this.opened.push(remains);
    return remains;
  }

  /** By how far their receipts reach, the farthest first, and then by how much they keep. One that cannot be read must not stop a rescue. */
  survey({ paths, tell }: Sources, epochs: Epochs): { remains: Remains; position: number }[] {
    const usable = <T>(source: string, work: () => T): T[] => {
      try {
        return [work()];
      } catch (error) {
        if (!(error instanceof PhalanxError) || ['file-error', 'disk-full'].includes(error.code)) throw error;
        tell(`${source} is left out: ${error.message}`);
        return [];
      }
    };
    const all = paths.flatMap((source) => usable(source, () => this.open(source, epochs)));
    const found = all.flatMap((remains) =>
      usable(remains.source, () => {
        const [position, last] = [gatherReceipts(remains, all), remains.store.commitments.tip().position];
        const pruned = remains.store.floor.position;
        const start = pruned > 0 ? `. Its history begins at position ${pruned + 1}` : '';
        tell(`${remains.source} reaches position ${last}, with receipts up to ${position}${start}`);
        return { remains, position };
      }),
    );
    return found.sort(
      (a, b) => b.position - a.position || a.remains.store.floor.position - b.remains.store.floor.position,
    );
  }

  /** The new file has none of the rows that were deleted, such as a gateway's key. */
  export({ store }: Remains, destination: string): void {
    const draft = join(this.folder, 'export.db');
    closeSync(openSync(draft, 'wx', PRIVATE_FILE));
    copyDatabase(store.database.name, draft);
    syncPath(draft);
    renameSync(draft, destination);
    syncPath(dirname(resolve(destination)));
  }
}

/** A cluster that still orders would go on beside the new one. */
async function checkStopped({ newest }: Epochs): Promise<void> {
  const standings = await Promise.all(newest.replicas.map(standingOf));
  const running = newest.numbers.filter((_, place) => standings[place]?.cluster === newest.id);
  if (running.length === 0) return;
  throw new PhalanxError(
    'still-running',
    `the old cluster still answers at the address of replica ${running.join(', ')}`,
    {
      remedy:
        'Stop every replica first. If a quorum still has its keys and disks, make a plan with "phalanx epoch plan" instead.',
    },
  );
}

const isPruned = (error: unknown): error is PhalanxError =>
  error instanceof PhalanxError && error.code === 'pruned';

function compare(chosen: Remains, other: Remains, position: number, { tell }: Sources): void {
  if (!checkOneHistory(chosen, other, position))
    tell(`${other.source} cannot be compared with ${chosen.source}, since position ${position} is pruned`);
}

function tellStart({ after }: Rebuilt, { tell }: Sources): void {
  if (after > 0)
    tell(
      `The state is computed from the snapshot of position ${after}, on the word of the f+1 old members that signed it`,
    );
}

/** Writes the history that the restart names to `historyPath`. */
export function planRestart(
  settings: Settings,
  known: Epochs,
  sources: Sources,
  change: Change,
  historyPath: string,
): Promise<RestartFile> {
  return Workshop.use(historyPath, async (workshop) => {
    await checkStopped(known);
    const found = workshop.survey(sources, known);
    for (const { remains, position } of found) {
      for (const other of found) compare(remains, other.remains, Math.min(position, other.position), sources);
      const epochs = remains.epochs.copy(remains.epochs.all.findLastIndex(({ after }) => after <= position));
      const { plan } = makePlan(epochs, {
        ...change,
        remove: epochs.newest.numbers,
        certificates: 'ed25519',
      });
      await checkStopped(epochs);
      try {
        const rebuilt = await rebuild(remains.store, epochs, position, settings);
        const { chain, state } = rebuilt;
        tellStart(rebuilt, sources);
        workshop.export(remains, historyPath);
        const newest = Math.max(...found.map((other) => other.remains.epochs.newest.epoch));
        if (newest > epochs.newest.epoch)
          sources.tell(`the cluster had reached epoch ${newest}, which no copy holds the history for`);
        return new RestartFile(epochs, { plan, position, chain, state });
      } catch (error) {
        if (!(error instanceof DamageError) && !isPruned(error)) throw error;
        const why = error instanceof DamageError ? `${error.what} is damaged` : error.message;
        sources.tell(`${remains.source} is left out: ${why}`);
      }
    }
    throw new PhalanxError('no-database', 'none of the copies can be used', {
      remedy: 'Give every database and backup that is left.',
    });
  });
}

/** Trusts nothing of the history but what it checks. It becomes the new member's database. */
export async function signRestart(
  settings: Settings,
  file: RestartFile,
  historyPath: string,
  own: Sources,
): Promise<void> {
  const { epochs, restart, epochId } = file;
  const { position } = restart;
  const key = new Keyring(settings.key).keys.find(
    ({ publicKey }) => placeOf(restart.plan.terms, publicKey) >= 0,
  );
  if (!key) throw new PhalanxError('not-a-member', `the restart does not name the key in ${settings.key}`);
  if (existsSync(settings.database)) {
    throw new PhalanxError('file-error', `${settings.database} exists already, and is left as it is`, {
      remedy:
        'A new member starts from a new folder. If this one has signed a restart that was never started, remove that database.',
    });
  }
  await Workshop.use(settings.database, async (workshop) => {
    await checkStopped(epochs);
    const history = workshop.open(historyPath, epochs);
    for (const other of workshop.survey(own, epochs)) {
      compare(history, other.remains, Math.min(position, other.position), own);
      if (other.position <= position) continue;
      throw new PhalanxError(
        'bad-plan',
        `${other.remains.source} has receipts up to position ${other.position}, and the restart keeps only ${position}`,
        {
          remedy: 'Plan the restart again, with this copy too.',
        },
      );
    }
    const { store } = history;
    const rebuilt = await rebuild(store, epochs, position, settings).catch((error: unknown) => {
      if (!isPruned(error)) throw error;
      throw new PhalanxError('bad-plan', `${historyPath} cannot be trusted: ${error.message}`);
    });
    const { chain, state, height } = rebuilt;
    tellStart(rebuilt, own);
    if (chain !== restart.chain || state !== restart.state)
      throw new PhalanxError(
        'bad-plan',
        `${historyPath} leads to another ${chain === restart.chain ? 'state' : 'chain value'} than the restart names`,
      );
    store.begin();
    store.tablesOf(epochs.newest.epoch).rule.saveCut({ height, position, last: position, epochId });
    store.enter(epochs.newest.epoch + 1);
    // The replica starts inside the epoch, so it would not begin the snapshot that a wiped member joins by.
    const header = firstHeader(store.commitments.tip(), store.epoch, restart.plan.terms.replicas.length);
    Scan.begin({ store, chunkBytes: CHUNK_BYTES }, header, [], []);
    setOwner(store.meta, { clusterId: epochs.first.id, replica: key.publicKey });
    store.sync();
    workshop.export(history, settings.database);
  });
  file.signatures[key.publicKey] = toHex(key.sign(file.statement));
}
