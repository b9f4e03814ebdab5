// A replica learns of changes from its database, so its cluster file may be old. These find the links that it lacks.
import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fetchLinks } from '../../sdk/fetch-links.js';
import { placeOf } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { readEpochs } from '../node/files.js';
import { DATABASE_FILE, PLAN_FILE } from '../node/folder.js';
import { Keyring } from '../node/keyring.js';
import { PlanFile } from '../node/plan-file.js';
import type { Settings } from '../node/settings.js';
import { saveCluster } from './epochs/save-cluster.js';

export const LINKS_TIMEOUT_MS = 3000;

/** Adds the links of the replicas whose folders hold this cluster file, or lie beside it. */
export async function addStoredLinks(clusterFile: string, epochs: Epochs): Promise<void> {
  const folder = dirname(clusterFile);
  const databases = ['.', ...readdirSync(folder).filter((name) => /^replica-\d+$/.test(name))]
    .map((name) => join(folder, name, DATABASE_FILE))
    .filter((path) => existsSync(path));
  if (databases.length === 0) return;
  const { readLinks } = await import('../storage/copies.js');
  for (const path of databases) readLinks(path, epochs);
}

/**
 * Peers link only to the key that a member has now. If the cluster file is from before this replica changed its key,
 * and the database is lost, the file must be brought up to date.
 */
export async function saveLinksToOwnKey(settings: Settings): Promise<void> {
  if (!existsSync(settings.key) || !existsSync(settings.cluster)) return;
  const epochs = readEpochs(settings.cluster);
  const planPath = join(dirname(settings.key), PLAN_FILE);
  const joined = existsSync(planPath) ? PlanFile.read(planPath).plan.terms : epochs.first;
  const unknown = new Keyring(settings.key).keys
    .map(({ publicKey }) => publicKey)
    .filter((key) => epochs.numberOf(key) === undefined && placeOf(joined, key) < 0);
  if (unknown.length === 0) return;
  await fetchLinks(epochs, LINKS_TIMEOUT_MS);
  if (unknown.some((key) => epochs.numberOf(key) !== undefined)) saveCluster(settings.cluster, epochs);
}
