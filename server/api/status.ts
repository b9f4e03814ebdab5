// What a replica says of itself and its peers.

import * as z from 'zod';
import { quorumSize, SEALING_MODES, STRATEGIES, sealingOf } from '../../sdk/protocol/cluster.js';
import { unlessDamaged } from '../context/damage.js';
import type { ApiOptions } from './context.js';
import { oldestIn } from './read/pruned.js';
import { ROLES, roleOf } from './write/standing.js';

const usage = z.object({ commands: z.int(), bytes: z.int() });

const peerSchema = z.object({
  replica: z.int(),
  connected: z.boolean(),
  problem: z.object({ code: z.string(), detail: z.string() }).optional().describe('Why the link is down.'),
  position: z
    .number()
    .nullable()
    .describe('As the peer last reported. This and the rest are null until it has.'),
  decidedHeight: z.number().nullable(),
  lag: z
    .number()
    .nullable()
    .describe("This replica's position less the peer's. Negative if the peer is ahead."),
  clockOffsetMs: z.number().nullable().describe("The peer's clock less this replica's."),
  reportAgeMs: z.number().nullable(),
});

const joiningSchema = z.object({
  reason: z.string().describe('Why it does not replay the history.'),
  snapshot: z
    .object({ position: z.int(), bytes: z.int().describe('Fetched so far.'), size: z.int() })
    .optional()
    .describe('The one that it fetches.'),
  waitsFor: z.string().optional().describe('What holds it up.'),
});

export const statusSchema = z
  .object({
    cluster: z.string().describe('The cluster id.'),
    replica: z.int().describe("Its key's number, or -1 for a newcomer that has none yet."),
    ready: z
      .boolean()
      .describe(
        'It is a member, has a quorum of links, itself included, is not recovering or joining, and has receipts for the results that it started with.',
      ),
    timeMs: z.number().describe("This replica's clock, in milliseconds since 1970."),
    position: z.int().describe('The last position executed here.'),
    receiptPosition: z.int().describe('Every position up to this one has a receipt.'),
    decidedHeight: z.int(),
    executedHeight: z.int(),
    round: z.int(),
    leader: z.int(),
    timeouts: z.int().describe('Rounds timed out since the process started.'),
    recovering: z.boolean(),
    abstaining: z.boolean().describe('It lost its disk, and does not vote yet.'),
    pending: z.int().describe('Commands that are known here and not executed.'),
    open: z.int().describe('Commands in agreed logs that the rule has not picked.'),
    backlog: usage,
    heldBack: usage,
    logs: z
      .array(z.int())
      .describe('In the order of the member list, the number of the last certified log held.'),
    peers: z.array(peerSchema),
    // Optional, because replicas of the first release do not send them.
    epoch: z.int().optional().describe('The epoch that it executes, from 0.'),
    epochId: z.string().optional(),
    newestEpoch: z.int().optional().describe('The last epoch that it has a link to.'),
    plans: z.int().optional().describe('Approved plans that wait. /v1/plans has them.'),
    role: z.enum(ROLES).optional(),
    applicationHash: z.string().optional().describe('Of the code that it runs, unless that is built in.'),
    patched: z.boolean().optional().describe('It runs other code than the terms name.'),
    lacks: z.string().optional().describe('Why it cannot enter the next epoch.'),
    strategy: z.enum(STRATEGIES).optional(),
    sealing: z.enum(SEALING_MODES).optional(),
    agreedTimeAheadMs: z
      .number()
      .optional()
      .describe("How far the last commitment's timestamp is ahead of this replica's clock, or 0."),
    damaged: z
      .array(z.string())
      .optional()
      .describe('The first stored records that were found damaged since the process started.'),
    oldest: z.int().optional().describe('The first position that it keeps.'),
    snapshots: z
      .array(
        z.object({
          position: z.int(),
          epoch: z.int(),
          bytes: z.int(),
          kept: z.boolean().describe('A quorum has signed it.'),
        }),
      )
      .optional()
      .describe('Those that it holds, oldest first.'),
    takingSnapshot: z.int().optional().describe('The position of the snapshot that it is taking.'),
    pruningHeldBy: z.string().optional().describe('Why it keeps more than its retention asks for.'),
    joining: joiningSchema.optional().describe('Present while it needs a snapshot from its peers.'),
    databaseBytes: z.int().optional().describe('What its database holds, without the free pages.'),
  })
  .meta({ id: 'Status' });

export type Status = z.output<typeof statusSchema>;
export type PeerStatus = z.output<typeof peerSchema>;

export function readStatus({
  service,
  links,
  code,
  unconfirmedThrough = 0,
}: Pick<ApiOptions, 'service' | 'links' | 'code' | 'unconfirmedThrough'>): Status {
  const { cluster, self } = service;
  const { peers: reports, isCut: _, ...core } = service.core.status();
  const linkStatuses = links();
  const peers = cluster.replicas.flatMap(({ key }, place): PeerStatus[] => {
    if (place === self) return [];
    const link = linkStatuses.find((status) => status.key === key);
    const report = reports.find((status) => status.replica === place);
    return [
      {
        replica: cluster.numbers[place] as number,
        connected: link?.connected ?? false,
        problem: link?.problem,
        position: report?.position ?? null,
        decidedHeight: report?.decidedHeight ?? null,
        lag: report ? core.position - report.position : null,
        clockOffsetMs: report?.clockOffsetMs ?? null,
        reportAgeMs: report ? Math.round(performance.now() - report.heardAtMs) : null,
      },
    ];
  });
  const reachable = 1 + peers.filter(({ connected }) => connected).length;
  const role = roleOf(service);
  const { held, taking, pruningHeldBy, joining } = service.core.snapshots.status();
  const ready =
    role === 'member' &&
    service.core.lacks === undefined &&
    !core.recovering &&
    !joining &&
    core.receiptPosition >= unconfirmedThrough &&
    reachable >= quorumSize(cluster.replicas.length);
  const timeMs = Date.now();
  const agreedUs = unlessDamaged(() => service.store.commitments.tip())?.timestamp ?? 0;
  const agreedTimeAheadMs = Math.max(0, Math.round(agreedUs / 1000 - timeMs));
  const damaged = [...service.store.integrity.damaged];
  const identity = {
    cluster: cluster.id,
    replica: service.number ?? -1,
    epoch: cluster.epoch,
    epochId: cluster.epochId,
    newestEpoch: service.epochs.newest.epoch,
    plans: service.core.plans.all.length,
    role,
    lacks: service.core.lacks,
    strategy: cluster.strategy,
    sealing: sealingOf(cluster),
  } as const;
  const leader = cluster.numbers[core.leader] as number;
  const disk = {
    damaged,
    oldest: oldestIn(service.store),
    snapshots: held.map(({ position, epoch, size, isKept }) => ({
      position,
      epoch,
      bytes: size,
      kept: isKept,
    })),
    takingSnapshot: taking,
    pruningHeldBy,
    joining,
    databaseBytes: service.store.sweeper.usedBytes(),
  };
  return { ...identity, ...code?.(), ready, timeMs, ...core, leader, peers, agreedTimeAheadMs, ...disk };
}
