// Deals the threshold keys of a plan. The dealer sees every share, but approvals are Ed25519, so it cannot change members.
import { toHex } from '../../../sdk/protocol/bytes.js';
import { parsePlan } from '../../../sdk/protocol/epochs/plan.js';
import { dealThresholdKeys } from '../../crypto/scheme.js';
import type { ShareFile } from '../../node/keyring.js';
import { PlanFile } from '../../node/plan-file.js';

/** The shares are in the order of the plan's members. */
export function deal({ epochs, plan }: PlanFile): { dealt: PlanFile; shares: ShareFile[] } {
  const { groupKey, shares } = dealThresholdKeys(plan.terms.replicas.length);
  const replicas = plan.terms.replicas.map((member, place) => ({
    ...member,
    shareKey: shares[place]?.shareKey,
  }));
  const terms = { ...plan.terms, certificates: 'bls-threshold', groupKey, replicas };
  return {
    dealt: new PlanFile(epochs, parsePlan({ ...plan, terms })),
    shares: shares.map(({ shareKey, secret }, place) => ({
      member: replicas[place]?.key as string,
      shareKey,
      thresholdShare: toHex(secret),
    })),
  };
}
