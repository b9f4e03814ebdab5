// The Prometheus series of one replica.

import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { PATHS } from '../../sdk/protocol/commitment.js';
import { VERDICTS } from '../../sdk/protocol/sealing/record.js';
import type { ExecutedBatch } from '../replica/core.js';
import type { ApiOptions } from './context.js';
import { PROBLEM_STATUS } from './http/problems.js';
import { type PeerStatus, readStatus, type Status } from './status.js';
import { ROLES } from './write/standing.js';

const STAGE_SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30];
const SYNC_SECONDS = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1];
/** A replica that is cut off executes no more, so few batches ever wait for their receipts. */
const MAX_TIMED_BATCHES = 1024;

type Reading<Source> = [name: string, help: string, read: (source: Source) => number | null];

const GAUGES: Reading<Status>[] = [
  [
    'ready',
    '1 if this replica has a quorum of links and is not recovering or joining.',
    (s) => Number(s.ready),
  ],
  [
    'recovering',
    '1 while this replica gets its history back after a lost disk.',
    (s) => Number(s.recovering),
  ],
  ['abstaining', '1 while this replica does not vote yet, after a lost disk.', (s) => Number(s.abstaining)],
  [
    'agreed_time_ahead_seconds',
    "How far agreed time is ahead of this replica's clock.",
    (s) => seconds(s.agreedTimeAheadMs ?? 0),
  ],
  [
    'damaged_records',
    'Stored records that were found damaged, counted up to 16.',
    (s) => s.damaged?.length ?? 0,
  ],
  ['epoch', 'The epoch that this replica executes.', (s) => s.epoch ?? 0],
  ['newest_epoch', 'The last epoch that this replica has a link to.', (s) => s.newestEpoch ?? 0],
  ['waiting_plans', 'Approved plans that have not taken effect.', (s) => s.plans ?? 0],
  ['position', 'The last position executed here.', (s) => s.position],
  ['receipt_position', 'Every position up to this one has a receipt.', (s) => s.receiptPosition],
  ['oldest_position', 'The first position that this replica keeps.', (s) => s.oldest ?? 1],
  ['snapshots', 'Snapshots that this replica holds.', (s) => s.snapshots?.length ?? 0],
  [
    'snapshot_position',
    'The position of the newest snapshot here that a quorum has signed.',
    (s) => s.snapshots?.findLast(({ kept }) => kept)?.position ?? 0,
  ],
  ['pruning_held', '1 while more is kept than the retention asks for.', (s) => Number(!!s.pruningHeldBy)],
  ['joining', '1 while this replica needs a snapshot from its peers.', (s) => Number(!!s.joining)],
  ['join_fetched_bytes', 'How much of that snapshot it has.', (s) => s.joining?.snapshot?.bytes ?? 0],
  ['join_size_bytes', 'The size of that snapshot.', (s) => s.joining?.snapshot?.size ?? 0],
  ['database_used_bytes', 'What the database holds, without its free pages.', (s) => s.databaseBytes ?? 0],
  ['decided_height', 'The last height that consensus has decided.', (s) => s.decidedHeight],
  ['round', 'The current consensus round.', (s) => s.round],
  ['pending_commands', 'Commands that are known here and not executed.', (s) => s.pending],
  ['open_commands', 'Commands in agreed logs that the rule has not picked.', (s) => s.open],
  ['backlog_commands', 'Pending commands that this replica introduced.', (s) => s.backlog.commands],
  ['backlog_bytes', 'The size of the pending commands that this replica introduced.', (s) => s.backlog.bytes],
  ['held_back_commands', 'Commands that wait for an earlier sequence number.', (s) => s.heldBack.commands],
];

const PEER_GAUGES: Reading<PeerStatus>[] = [
  ['peer_connected', '1 if the link to a peer is up.', (p) => Number(p.connected)],
  ['peer_lag_positions', "This replica's position less the one that a peer last reported.", (p) => p.lag],
  ['peer_clock_offset_seconds', "A peer's clock less this replica's.", (p) => seconds(p.clockOffsetMs)],
  ['peer_report_age_seconds', 'The time since a peer last reported.', (p) => seconds(p.reportAgeMs)],
];

const seconds = (ms: number | null): number | null => (ms === null ? null : ms / 1000);

export class Metrics {
  private readonly registry = new Registry();
  private readonly registers = [this.registry];
  private readonly refusals = this.counter('phalanx_refusals_total', 'Refusals to clients.', 'reason');
  private readonly commitments = this.counter(
    'phalanx_commitments_total',
    'Commands executed, by the path on which the rule picked them.',
    'path',
  );
  private readonly sealed = this.counter(
    'phalanx_sealed_commitments_total',
    'Sealed commands executed, by their verdict.',
    'verdict',
  );
  private readonly stages = new Histogram({
    name: 'phalanx_commit_stage_seconds',
    help: 'Time from being logged to the certificate (certify), on to execution (order), on to the receipt (receipt).',
    labelNames: ['stage'],
    buckets: STAGE_SECONDS,
    registers: this.registers,
  });
  private readonly syncs = new Histogram({
    name: 'phalanx_sync_seconds',
    help: 'Time to commit one SQLite transaction to disk.',
    buckets: SYNC_SECONDS,
    registers: this.registers,
  });
  /** Each sets its series from the state at the moment of a scrape. */
  private readonly updates: ((status: Status) => void)[] = [];
  private readonly awaitingReceipt: { last: number; count: number; executedAtMs: number }[] = [];

  constructor(private readonly options: ApiOptions) {
    // A series that starts at zero shows its first increase.
    for (const reason of Object.keys(PROBLEM_STATUS)) this.refusals.inc({ reason }, 0);
    for (const path of PATHS) this.commitments.inc({ path }, 0);
    for (const verdict of VERDICTS) this.sealed.inc({ verdict }, 0);
    for (const stage of ['certify', 'order', 'receipt']) this.stages.zero({ stage });
    for (const [name, help, read] of GAUGES) this.gauge(`phalanx_${name}`, help, (s) => read(s) ?? 0);
    for (const reading of PEER_GAUGES) this.peerGauge(reading);
    this.describeRole();
    const { service } = options;
    this.gauge(
      'phalanx_backlog_fill_ratio',
      'How full the backlog is, by commands or by bytes.',
      ({ backlog }) =>
        Math.max(
          backlog.commands / service.cluster.limits.backlogCommands,
          backlog.bytes / service.cluster.limits.backlogBytes,
        ),
    );
    this.gauge('phalanx_conflicts', 'Stored proofs that a replica signed conflicting messages.', () =>
      service.store.conflictCount(),
    );
    this.total('phalanx_round_timeouts_total', 'Rounds that this replica has timed out.', (s) => s.timeouts);
    this.total(
      'phalanx_log_lines_dropped_total',
      'Lines of output that could not be written.',
      () => options.droppedLogLines?.() ?? 0,
    );
    this.describeProcess();
    options.service.on('executed', this.executed).on('receipts', this.receipted).on('synced', this.synced);
  }

  /** Counts one refusal. The reason must come from a fixed set of codes, never from a client. */
  refused(reason: string): void {
    this.refusals.inc({ reason });
  }

  gauge(name: string, help: string, read: (status: Status) => number): void {
    const gauge = new Gauge({ name, help, registers: this.registers });
    this.updates.push((status) => gauge.set(read(status)));
  }

  async render(): Promise<{ contentType: string; text: string }> {
    const status = readStatus(this.options);
    for (const update of this.updates) update(status);
    return { contentType: this.registry.contentType, text: await this.registry.metrics() };
  }

  close(): void {
    const { service } = this.options;
    service.off('executed', this.executed).off('receipts', this.receipted).off('synced', this.synced);
  }

  private counter(name: string, help: string, ...labelNames: string[]): Counter {
    return new Counter({ name, help, labelNames, registers: this.registers });
  }

  private total(name: string, help: string, read: (status: Status) => number): void {
    const counter = this.counter(name, help);
    this.updates.push((status) => {
      counter.reset();
      counter.inc(read(status));
    });
  }

  private peerGauge([name, help, read]: Reading<PeerStatus>): void {
    const gauge = new Gauge({
      name: `phalanx_${name}`,
      help,
      labelNames: ['peer'],
      registers: this.registers,
    });
    this.updates.push(({ peers }) => {
      // A peer that has left would keep its last value.
      gauge.reset();
      for (const peer of peers) {
        const value = read(peer);
        if (value !== null) gauge.set({ peer: peer.replica }, value);
      }
    });
  }

  private describeRole(): void {
    const help = '1 for the role that this replica has in its epoch.';
    const gauge = new Gauge({ name: 'phalanx_role', help, labelNames: ['role'], registers: this.registers });
    this.updates.push((status) => {
      for (const role of ROLES) gauge.set({ role }, Number(role === status.role));
    });
  }

  /** prom-client's default series would wake an idle replica every 10 ms, and some fail promtool's lint. */
  private describeProcess(): void {
    this.gauge(
      'process_start_time_seconds',
      'When the process started.',
      () => performance.timeOrigin / 1000,
    );
    this.gauge('process_resident_memory_bytes', 'Resident memory.', () => process.memoryUsage.rss());
    this.total('process_cpu_seconds_total', 'User and system CPU time.', () => {
      const { user, system } = process.cpuUsage();
      return (user + system) / 1e6;
    });
  }

  private readonly executed = ({ checkpoint, commitments, stageTimes, verdicts }: ExecutedBatch): void => {
    for (const verdict of verdicts) this.sealed.inc({ verdict });
    for (const path of PATHS) {
      let count = 0;
      for (const commitment of commitments) if (commitment.path === path) count++;
      if (count > 0) this.commitments.inc({ path }, count);
    }
    for (const { certifyMs, orderMs } of stageTimes) {
      this.stages.observe({ stage: 'certify' }, certifyMs / 1000);
      this.stages.observe({ stage: 'order' }, orderMs / 1000);
    }
    if (stageTimes.length === 0 || this.awaitingReceipt.length >= MAX_TIMED_BATCHES) return;
    const last = checkpoint.first + checkpoint.count - 1;
    this.awaitingReceipt.push({ last, count: stageTimes.length, executedAtMs: performance.now() });
  };

  private readonly receipted = (position: number): void => {
    const waiting = this.awaitingReceipt;
    for (let batch = waiting[0]; batch && batch.last <= position; batch = waiting[0]) {
      waiting.shift();
      const elapsed = (performance.now() - batch.executedAtMs) / 1000;
      for (let i = 0; i < batch.count; i++) this.stages.observe({ stage: 'receipt' }, elapsed);
    }
  };

  private readonly synced = (durationMs: number): void => this.syncs.observe(durationMs / 1000);
}
