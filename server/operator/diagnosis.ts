// Turns what replicas say of themselves and each other into plain words. None of it is signed.

import { faultsTolerated, quorumSize } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Status } from '../api/status.js';
import { DAMAGE_REMEDY } from '../context/remedies.js';
import { apiOf, isBehind, STALL_MS, type Survey } from './survey.js';

export interface Finding {
  code: string;
  replica: number;
  message: string;
}

export interface Diagnosis {
  ordering: boolean;
  summary: string;
  findings: Finding[];
}

/** Well above any link's delay, which is part of the measured offset. */
const FAR_OFF_MS = 5000;

const LINK_ADVICE: Record<string, [cause: string, remedy: string]> = {
  unreachable: ['it cannot be reached', 'Check that it runs, its peers.host, and the firewall.'],
  'wrong-key': ['it has the wrong key', 'Check its key file, and its address in the cluster file.'],
  'key-refused': ['its cluster file does not list their key', 'Compare cluster ids with "phalanx inspect".'],
  'wrong-cluster': ["it has another cluster's id", 'Give every replica the same cluster file.'],
  'incompatible-version': [
    'it has an incompatible protocol version',
    'Run the same release on every replica.',
  ],
};

function nameAll(replicas: readonly number[]): string {
  const list = new Intl.ListFormat('en-GB').format(replicas.map(String));
  return `Replica${replicas.length > 1 ? 's' : ''} ${list}`;
}

function formatSpan(ms: number): string {
  if (ms < 120_000) return `${Math.round(ms / 1000)} seconds`;
  if (ms >= 172_800_000) return `${Math.round(ms / 86_400_000)} days`;
  return ms < 7_200_000 ? `${Math.round(ms / 60_000)} minutes` : `${Math.round(ms / 3_600_000)} hours`;
}

const viewOf = (observer: Status, replica: number): Status['peers'][number] | undefined =>
  observer.peers.find((peer) => peer.replica === replica);

function linkFindings(replica: number, statuses: readonly Status[]): Finding[] {
  const missing = (target: number): Status[] =>
    statuses.filter((status) => viewOf(status, target)?.connected === false);
  // A replica that is cut off blames all the others. The blame is put where more of it falls.
  const observers = missing(replica).filter(
    (status) => missing(status.replica).length <= missing(replica).length,
  );
  const codeOf = (status: Status): string => {
    const code = viewOf(status, replica)?.problem?.code ?? '';
    return Object.hasOwn(LINK_ADVICE, code) ? code : 'unreachable';
  };
  return Object.entries(LINK_ADVICE).flatMap(([code, [cause, remedy]]) => {
    const group = observers.filter((status) => codeOf(status) === code);
    if (!group[0]) return [];
    const detail = viewOf(group[0], replica)?.problem?.detail.slice(0, 300) ?? 'no reason is given';
    const who = `${nameAll(group.map((status) => status.replica))} ${group.length > 1 ? 'have' : 'has'}`;
    return [
      { code, replica, message: `${who} no link to replica ${replica}, as ${cause} (${detail}). ${remedy}` },
    ];
  });
}

function clockFindings(replica: number, statuses: readonly Status[]): Finding[] {
  const offsets = statuses.flatMap((status) => {
    const view = viewOf(status, replica);
    return view?.connected ? (view.clockOffsetMs ?? []) : [];
  });
  // To a replica with a wrong clock all others look wrong, so most observers must agree.
  const offsetMs =
    offsets.sort((a, b) => Math.abs(a) - Math.abs(b))[Math.floor((offsets.length - 1) / 2)] ?? 0;
  if (Math.abs(offsetMs) < FAR_OFF_MS) return [];
  const how = `${formatSpan(Math.abs(offsetMs))} ${offsetMs > 0 ? 'ahead of' : 'behind'}`;
  const message = `The clock of replica ${replica} is ${how} its peers'. That skews its timestamps, but does not stop ordering. Check its time service.`;
  return [{ code: 'clock-off', replica, message }];
}

/** One slow clock, or one liar, sees agreed time ahead when it is not, so f+1 replicas must see it. */
function agreedTimeFindings(cluster: Epoch, statuses: readonly Status[]): Finding[] {
  const aheadMs = (status: Status): number => status.agreedTimeAheadMs ?? 0;
  const witness = statuses.toSorted((a, b) => aheadMs(b) - aheadMs(a))[
    faultsTolerated(cluster.replicas.length)
  ];
  if (!witness || aheadMs(witness) < FAR_OFF_MS) return [];
  const message = `Agreed time is ${formatSpan(aheadMs(witness))} ahead of the replicas' clocks. It never goes back, so timestamps stay ahead until the clocks reach it. Ordering goes on. Check every replica's time service.`;
  return [{ code: 'agreed-time-ahead', replica: witness.replica, message }];
}

function damageFindings({ replica, damaged = [] }: Status): Finding[] {
  if (damaged.length === 0) return [];
  const message = `Replica ${replica} has damaged records, which it does not serve: ${damaged.join(', ').slice(0, 300)}. ${DAMAGE_REMEDY}`;
  return [{ code: 'damaged', replica, message }];
}

function epochFindings(cluster: Epoch, status: Status): Finding[] {
  const { replica, epoch, lacks, patched } = status;
  const findings: Finding[] = [];
  const add = (code: string, words: string): number =>
    findings.push({ code, replica, message: `Replica ${replica} ${words}.` });
  if (epoch === undefined) {
    const harm =
      cluster.epoch > 0
        ? `cannot enter epoch ${cluster.epoch}, and counts among the faulty`
        : 'cannot follow a change of members or terms';
    add('old-release', `runs version 0.1.0, which ${harm}. Upgrade it`);
  } else if (lacks !== undefined)
    add('not-equipped', `cannot enter epoch ${epoch + 1}: ${lacks.slice(0, 400)}`);
  else if (epoch < cluster.epoch)
    add(
      'old-epoch',
      `is in epoch ${epoch}, and does not vote until it has caught up with epoch ${cluster.epoch}`,
    );
  if (patched) add('patched', 'runs a patched application: other code than the terms name');
  return findings;
}

/** Without a hash in the terms, nothing says which code is right, so the most common is taken for it. */
function codeFindings(cluster: Epoch, statuses: readonly Status[]): Finding[] {
  const hashed = statuses.filter(({ applicationHash, epoch }) => applicationHash && epoch === cluster.epoch);
  const holdersOf = (hash: string | undefined): number[] =>
    hashed.flatMap(({ replica, applicationHash }) => (applicationHash === hash ? replica : []));
  const [usual] = hashed
    .map(({ applicationHash }) => applicationHash)
    .sort((a, b) => holdersOf(b).length - holdersOf(a).length);
  const others = `${nameAll(holdersOf(usual)).toLowerCase()} ${holdersOf(usual).length > 1 ? 'run' : 'runs'} ${usual?.slice(0, 64)}`;
  return hashed
    .filter(({ applicationHash }) => applicationHash !== usual)
    .map(({ replica, applicationHash }) => ({
      code: 'code-differs',
      replica,
      message: `Replica ${replica} runs the application's code ${applicationHash?.slice(0, 64)}, and ${others}. If their results differ, replicas stop.`,
    }));
}

function joinInWords({ reason, snapshot, waitsFor }: NonNullable<Status['joining']>): string {
  const share = snapshot && Math.floor((100 * snapshot.bytes) / Math.max(1, snapshot.size));
  return [
    `needs a snapshot, since ${reason.slice(0, 400)}`,
    ...(snapshot
      ? [`It has ${share}% of the ${snapshot.size} bytes of that of position ${snapshot.position}`]
      : []),
    ...(waitsFor ? [`It waits for ${waitsFor.slice(0, 400)}`] : []),
  ].join('. ');
}

function pruningFindings({ replica, pruningHeldBy }: Status): Finding[] {
  if (!pruningHeldBy) return [];
  const message = `Replica ${replica} keeps more than its retention asks for: ${pruningHeldBy.slice(0, 400)}.`;
  return [{ code: 'pruning-held', replica, message }];
}

function ownFindings(cluster: Epoch, replica: number, { answers }: Survey): Finding[] {
  const { status, fault } = answers.get(replica) ?? {};
  const finding = (code: string, words: string): Finding[] => [
    { code, replica, message: `Replica ${replica} ${words}.` },
  ];
  if (fault) return finding(fault.code, `at ${apiOf(cluster, replica)} ${fault.detail}`);
  if (status?.joining) return finding('joining', joinInWords(status.joining));
  if (status?.recovering) {
    const quorum = quorumSize(cluster.replicas.length);
    return finding('recovering', `is recovering, for which it needs ${quorum} peers that are not`);
  }
  if (status?.abstaining)
    return finding(
      'abstaining',
      'has its history back, and does not vote yet. Recover no other replica until it does',
    );
  return [];
}

export function diagnose(cluster: Epoch, survey: Survey): Diagnosis {
  const replicas = cluster.numbers;
  const quorum = quorumSize(replicas.length);
  const answered = [...survey.answers.values()].flatMap(({ status }) => status ?? []);
  // The others speak of other members.
  const statuses = answered.filter((status) => !isBehind(status, cluster));
  const findings = replicas.flatMap((replica) => [
    ...ownFindings(cluster, replica, survey),
    ...linkFindings(replica, statuses),
    ...clockFindings(replica, statuses),
  ]);
  findings.push(
    ...answered.flatMap((status) => epochFindings(cluster, status)),
    ...codeFindings(cluster, statuses),
    ...answered.flatMap(damageFindings),
    ...answered.flatMap(pruningFindings),
    ...agreedTimeFindings(cluster, statuses),
  );
  // An API may be closed to this machine while its replica orders, so peers can speak for it.
  const isPresent = (replica: number): boolean => {
    const status = survey.answers.get(replica)?.status;
    if (status)
      return !status.recovering && !status.joining && !status.abstaining && !isBehind(status, cluster);
    return statuses.some((observer) => viewOf(observer, replica)?.connected);
  };
  const groupOf = (status: Status): number[] =>
    replicas.filter(
      (replica) => isPresent(replica) && (replica === status.replica || viewOf(status, replica)?.connected),
    );
  const groupSizes = replicas.filter(isPresent).map((replica) => {
    const status = survey.answers.get(replica)?.status;
    return status
      ? groupOf(status).length
      : Math.max(0, ...statuses.filter((s) => viewOf(s, replica)?.connected).map((s) => groupOf(s).length));
  });
  const voters = groupSizes.filter((size) => size >= quorum).length;
  const verdict = (ordering: boolean, summary: string): Diagnosis => ({ ordering, summary, findings });

  if (answered.length === 0) return verdict(false, 'No replica of this cluster answers.');
  if (voters < quorum) {
    const most = Math.min(Math.max(0, ...groupSizes), quorum - 1);
    return verdict(
      false,
      `The cluster is not ordering: there is no quorum. It needs ${quorum} of its ${replicas.length} replicas linked to each other and voting, and has ${most}.`,
    );
  }
  if (survey.stalled) {
    return verdict(
      false,
      `The cluster is not ordering: a quorum is linked, but commands have waited for ${STALL_MS / 1000} s. Read the replicas' logs.`,
    );
  }
  const margin = voters > quorum ? `can lose ${voters - quorum}` : 'cannot lose another';
  return verdict(
    true,
    `The cluster is ordering with ${voters} of ${replicas.length} replicas, and ${margin}.`,
  );
}
