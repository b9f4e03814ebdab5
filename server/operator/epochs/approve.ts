// The checks before an operator's key approves a plan.
import { fetchLinks } from '../../../sdk/fetch-links.js';
import { placeOf } from '../../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import type { SigningKey } from '../../crypto/ed25519.js';
import type { Membership } from '../../node/identity.js';
import type { PlanFile } from '../../node/plan-file.js';
import { CALL_TIMEOUT_MS, standingOf } from './call-members.js';
import { nameOf } from './progress.js';

const remedy = 'Make a new plan with "phalanx epoch plan".';

/** A copy of the plan's epochs, brought up to date. */
export async function epochsNow({ epochs, plan }: PlanFile): Promise<Epochs> {
  const now = epochs.copy();
  await fetchLinks(
    now,
    CALL_TIMEOUT_MS,
    plan.terms.replicas.map(({ api }) => api),
  );
  return now;
}

/** Throws if the plan can no longer take effect. */
export function checkOpen(file: PlanFile, now: Epochs): void {
  const next = now.get(file.epochs.newest.epoch + 1);
  if (next?.epochId === file.epochId)
    throw new PhalanxError('bad-plan', `the plan has taken effect already, as epoch ${next.epoch}`);
  if (next)
    throw new PhalanxError('bad-plan', `another plan took effect, as epoch ${next.epoch}`, { remedy });
  if (file.plan.deadline < Date.now() * 1000)
    throw new PhalanxError('bad-plan', 'the plan has expired', { remedy });
  if (file.needsDeal)
    throw new PhalanxError('bad-plan', 'its threshold keys have not been dealt', {
      remedy: 'Run "phalanx epoch deal" on it first.',
    });
}

export function approvingKey(file: PlanFile, { epochs, keyring }: Membership): SigningKey {
  const { newest } = file.epochs;
  if (newest.id !== epochs.first.id)
    throw new PhalanxError(
      'wrong-cluster',
      `the plan is for cluster ${newest.id}, and this replica is of ${epochs.first.id}`,
    );
  const key = keyring.keys.find(({ publicKey }) => placeOf(newest, publicKey) >= 0);
  if (key) return key;
  throw new PhalanxError(
    'not-a-member',
    `this replica is no member of epoch ${newest.epoch}, so its approval does not count`,
  );
}

/** A replica of version 0.1.0 would run on past the end of the epoch. */
export async function checkVersions({ epochs }: PlanFile): Promise<void> {
  const { replicas } = epochs.newest;
  const standings = await Promise.all(replicas.map(standingOf));
  const old = replicas.filter((_, place) => standings[place] && standings[place].epoch === undefined);
  if (old.length === 0) return;
  const names = old.map((member) => nameOf(epochs, member)).join(', ');
  throw new PhalanxError('old-replica', `version 0.1.0, which knows no epochs, still runs on ${names}`, {
    remedy:
      'Upgrade every replica first. With --force the plan is signed anyway, and each old replica counts as faulty.',
  });
}
