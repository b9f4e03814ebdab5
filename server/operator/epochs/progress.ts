// Whom the plans of a cluster wait for.
import { fromBase64, type Hex } from '../../../sdk/protocol/bytes.js';
import type { Member } from '../../../sdk/protocol/cluster.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import type { Plan } from '../../../sdk/protocol/epochs/plan.js';
import { approvedPlan, areEnoughReady, decodeSwitch } from '../../../sdk/protocol/epochs/switch.js';
import { verifySignature } from '../../crypto/ed25519.js';
import { plansAt } from './call-members.js';

export interface Awaited {
  /** "replica 2", or "newcomer" and the start of its key. */
  who: string;
  key: Hex;
  reason: string;
}

export interface PlanProgress {
  epochId: Hex;
  plan: Plan;
  applied: boolean;
  /** The switch needs a quorum, and every newcomer. */
  enoughReady: boolean;
  awaited: Awaited[];
}

export function nameOf(epochs: Epochs, { key }: Member): string {
  const number = epochs.numberOf(key);
  return number === undefined ? `newcomer ${key.slice(0, 8)}` : `replica ${number}`;
}

function ifApproved(epochs: Epochs, request: string): { epochId: Hex; plan: Plan } | undefined {
  try {
    const change = decodeSwitch(fromBase64(request));
    return { epochId: change.epochId, plan: approvedPlan(change, epochs.newest, verifySignature) };
  } catch {
    return undefined;
  }
}

/** Each planned member speaks for itself, so that a faulty one cannot blame or hide another. */
export async function progressOfPlans(epochs: Epochs): Promise<PlanProgress[]> {
  const asked = new Map<string, ReturnType<typeof plansAt>>();
  const ask = (member: Member): ReturnType<typeof plansAt> =>
    asked.get(member.api) ??
    (asked.set(member.api, plansAt(member)).get(member.api) as ReturnType<typeof plansAt>);
  const reports = (await Promise.all(epochs.newest.replicas.map(ask))).flatMap((plans) => plans ?? []);
  const approved = [...new Set(reports.map(({ request }) => request))].flatMap(
    (request) => ifApproved(epochs, request) ?? [],
  );
  const plans = new Map(approved.map(({ epochId, plan }) => [epochId, plan]));
  return Promise.all(
    [...plans].map(async ([epochId, plan]): Promise<PlanProgress> => {
      const { replicas } = plan.terms;
      const answers = await Promise.all(replicas.map(ask));
      const reasons = replicas.map(({ key, api }, place) => {
        const report = answers[place]?.find((own) => own.epochId === epochId);
        if (report?.ready.includes(key)) return undefined;
        if (!answers[place]) return `it does not answer at ${api}, or runs version 0.1.0`;
        return report
          ? (report.waitsFor?.slice(0, 300) ?? 'it does not hold that key')
          : 'it has not heard of the plan';
      });
      const ready = reasons.flatMap((reason, place) => (reason ? [] : place));
      const awaited = replicas.flatMap((member, place) => {
        const reason = reasons[place];
        return reason ? [{ who: nameOf(epochs, member), key: member.key, reason }] : [];
      });
      const applied = reports.some((report) => report.epochId === epochId && report.applied);
      return {
        epochId,
        plan,
        applied,
        enoughReady: areEnoughReady(ready, plan.terms, epochs.newest),
        awaited,
      };
    }),
  );
}
