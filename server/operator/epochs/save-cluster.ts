import { constants, copyFileSync, existsSync } from 'node:fs';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { createJsonFile, PUBLIC_FILE, readEpochs, replaceJsonFile } from '../../node/files.js';

/** Throws if the file is of another cluster, or of another history of it. */
export function checkSameHistory(own: Epochs, epochs: Epochs, path: string): void {
  const shared = Math.min(own.newest.epoch, epochs.newest.epoch);
  const [ownId, otherId] = [own, epochs].map((side) => side.get(shared)?.epochId);
  if (ownId !== otherId)
    throw new PhalanxError('wrong-cluster', `${path} has ${ownId} as epoch ${shared}, not ${otherId}`);
}

/**
 * Adds the links that a cluster file lacks, and keeps the addresses that were edited in it. Version 0.1.0 reads only
 * format 1, so such a file is copied first. Returns where to.
 */
export function saveCluster(path: string, epochs: Epochs): string | undefined {
  if (!existsSync(path)) return void createJsonFile(path, epochs.toFile(), PUBLIC_FILE);
  const own = readEpochs(path);
  checkSameHistory(own, epochs, path);
  const links = epochs.toFile().links?.slice(own.newest.epoch) ?? [];
  if (links.length === 0) return undefined;
  const copy = own.toFile().format === 1 ? `${path.replace(/\.json$/, '')}.format-1.json` : undefined;
  if (copy && !existsSync(copy)) copyFileSync(path, copy, constants.COPYFILE_EXCL);
  replaceJsonFile(path, { ...own.first, format: 2, links: [...(own.toFile().links ?? []), ...links] });
  return copy;
}
