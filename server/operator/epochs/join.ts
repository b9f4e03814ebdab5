// Prepares a newcomer's folder from a plan alone.
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { createJsonFile, PUBLIC_FILE, readEpochs, replaceJsonFile } from '../../node/files.js';
import { PLAN_FILE } from '../../node/folder.js';
import { Keyring } from '../../node/keyring.js';
import { PlanFile } from '../../node/plan-file.js';
import type { Settings } from '../../node/settings.js';

/** From then on the replica starts without the flag. */
export function prepareToJoin(settings: Settings, path: string): void {
  const file = PlanFile.read(path);
  const keyring = new Keyring(settings.key);
  if (!file.plan.terms.replicas.some(({ key }) => keyring.holds(key))) {
    throw new PhalanxError('not-a-member', `${path} does not name the key in ${settings.key}`, {
      remedy: "Make the plan with --add and this folder's member.json.",
    });
  }
  if (file.needsDeal)
    throw new PhalanxError('bad-plan', `${path}: its threshold keys have not been dealt`, {
      remedy: 'Run "phalanx epoch deal" on it first.',
    });
  const { id } = file.epochs.first;
  if (!existsSync(settings.cluster)) createJsonFile(settings.cluster, file.epochs.toFile(), PUBLIC_FILE);
  const own = readEpochs(settings.cluster);
  if (own.first.id !== id)
    throw new PhalanxError(
      'wrong-cluster',
      `${path} is for cluster ${id}, and ${settings.cluster} is of ${own.first.id}`,
    );
  if (own.newest.epoch < file.epochs.newest.epoch) replaceJsonFile(settings.cluster, file.epochs.toFile());
  const kept = join(dirname(settings.key), PLAN_FILE);
  if (existsSync(kept)) replaceJsonFile(kept, file);
  else createJsonFile(kept, file, PUBLIC_FILE);
}
