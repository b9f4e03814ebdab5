// Refuses a recovery that could never end.

import { fetchLinks } from '../../sdk/fetch-links.js';
import { quorumSize } from '../../sdk/protocol/cluster.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { readMembership } from '../node/identity.js';
import type { Settings } from '../node/settings.js';
import { LINKS_TIMEOUT_MS, saveLinksToOwnKey } from './own-links.js';
import { askEach } from './survey.js';

/** A peer that does not answer may come back, and so is no reason to refuse. Returns the epochs that the peers know. */
export async function checkRecovery(settings: Settings): Promise<Epochs> {
  await saveLinksToOwnKey(settings);
  const { epochs, keyring } = readMembership(settings);
  await fetchLinks(epochs, LINKS_TIMEOUT_MS);
  const cluster = epochs.newest;
  const others = cluster.replicas.flatMap(({ key }, place) =>
    keyring.holds(key) ? [] : (cluster.numbers[place] as number),
  );
  const answers = await askEach(cluster, others);
  const recovering = others.filter((_, index) => answers[index]?.status?.recovering);
  const quorum = quorumSize(cluster.replicas.length);
  if (recovering.length === 0 || others.length - recovering.length >= quorum) return epochs;
  const who = recovering.length > 1 ? `replicas ${recovering.join(', ')} are` : `replica ${recovering[0]} is`;
  throw new PhalanxError(
    'too-many-recovering',
    `${who} recovering, and a recovery needs ${quorum} peers that are not, so one more would stop the cluster for good`,
    {
      remedy:
        'Nothing was changed. If this replica still has its newest database, start it on that without --recover, so that the others can finish.',
    },
  );
}
