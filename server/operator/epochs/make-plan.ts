// Turns what an operator wants changed into a plan, or says why that cannot work.
import { randomBytes } from 'node:crypto';
import type { Hex } from '../../../sdk/protocol/bytes.js';
import { type Limits, type Member, quorumSize, type Terms } from '../../../sdk/protocol/cluster.js';
import { COMMAND_HEADER_BYTES, SIGNATURE_BYTES } from '../../../sdk/protocol/command.js';
import type { Epoch } from '../../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import {
  EPOCH_PROTOCOL,
  faultOfSequel,
  MAX_PLAN_BYTES,
  parsePlan,
} from '../../../sdk/protocol/epochs/plan.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { PlanFile } from '../../node/plan-file.js';
import { checkDistinct } from '../member-file.js';

const DEFAULT_VALID_HOURS = 7 * 24;

/** What is not given stays as it is. */
export interface Change extends Partial<Pick<Terms, 'strategy' | 'sealing' | 'certificates'>> {
  /** Members, by their numbers. */
  remove?: readonly number[];
  add?: readonly Member[];
  limits?: Partial<Limits>;
  /** With an empty list, anyone may propose. */
  proposers?: readonly Hex[];
  application?: Pick<Terms, 'application' | 'applicationHash'>;
  validHours?: number;
}

const refusal = (message: string, remedy?: string): PhalanxError =>
  new PhalanxError('bad-plan', message, { remedy });

function membersAfter(epochs: Epochs, { remove = [], add = [] }: Change): Member[] {
  const { replicas, numbers, epoch } = epochs.newest;
  const stranger = remove.find((number) => !numbers.includes(number));
  if (stranger !== undefined)
    throw refusal(
      `replica ${stranger} is no member of epoch ${epoch}, whose members are ${numbers.join(', ')}`,
    );
  for (const { key } of add) {
    const number = epochs.numberOf(key);
    if (number === undefined) continue;
    const was = numbers.includes(number)
      ? 'is a member already'
      : 'has been retired, and may be in other hands';
    throw refusal(
      `the key ${key} of replica ${number} ${was}`,
      'Make a new key with "phalanx keygen" or "phalanx epoch rekey".',
    );
  }
  const staying = numbers.filter((number) => !remove.includes(number));
  const members = [...replicas.filter((_, place) => staying.includes(numbers[place] as number)), ...add];
  checkDistinct(members, [
    ...staying.map((number) => `replica ${number}`),
    ...add.map(({ key }) => `newcomer ${key.slice(0, 8)}`),
  ]);
  return members;
}

function checkSize(file: PlanFile, { replicas, limits }: Epoch): void {
  const signatures = quorumSize(replicas.length) + file.plan.terms.replicas.length;
  const bytes =
    COMMAND_HEADER_BYTES + 4 + file.request.length + (signatures + replicas.length) * (1 + SIGNATURE_BYTES);
  const most = Math.min(MAX_PLAN_BYTES, limits.backlogBytes);
  if (bytes > most)
    throw refusal(
      `with its signatures the plan would have ${bytes} bytes, and this cluster can order ${most}`,
    );
}

/** The plan follows the newest epoch. */
export function makePlan(epochs: Epochs, change: Change, nowMs = Date.now()): PlanFile {
  const old = epochs.newest;
  const members = membersAfter(epochs, change);
  const wantsThreshold = (change.certificates ?? old.certificates) === 'bls-threshold';
  const isSameGroup = members.length === old.replicas.length && members.every(({ shareKey }) => shareKey);
  const keepsShares = wantsThreshold && isSameGroup;
  const chosenLimits = Object.entries(change.limits ?? {}).filter(([, value]) => value !== undefined);
  const proposers = change.proposers ?? old.proposers ?? [];
  const terms: Terms = {
    application: old.application,
    applicationHash: old.applicationHash,
    ...change.application,
    strategy: change.strategy ?? old.strategy,
    sealing: change.sealing ?? old.sealing,
    certificates: keepsShares ? 'bls-threshold' : 'ed25519',
    groupKey: keepsShares ? old.groupKey : undefined,
    limits: { ...old.limits, ...Object.fromEntries(chosenLimits) },
    proposers: proposers.length > 0 ? [...new Set(proposers)] : undefined,
    replicas: keepsShares ? members : members.map(({ shareKey: _, ...member }) => member),
  };
  const deadline = Math.round(nowMs + (change.validHours ?? DEFAULT_VALID_HOURS) * 3_600_000) * 1000;
  const content = {
    previous: old.epochId,
    nonce: randomBytes(32).toString('hex'),
    deadline,
    protocol: EPOCH_PROTOCOL,
    terms,
  };
  const plan = parsePlan(JSON.stringify(content), 'the plan');
  const fault = faultOfSequel(plan, old);
  if (fault) throw refusal(`the plan cannot work: ${fault}`);
  const file = new PlanFile(epochs, plan, wantsThreshold && !keepsShares);
  checkSize(file, old);
  return file;
}
