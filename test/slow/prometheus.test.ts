// Needs promtool on the PATH. Debian has it in the package prometheus.
import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { call, clusterWith, postRequest } from '../api/helpers.js';
import { scratchFolder, until } from '../support/basics.js';

const RULES = fileURLToPath(new URL('../../deploy/alerts.yml', import.meta.url));
const rules = readFileSync(RULES, 'utf8');

function promtool(args, input = '') {
  const { error, status, stdout, stderr } = spawnSync('promtool', args, { input, encoding: 'utf8' });
  if (error) throw error;
  expect(status, stdout + stderr).toBe(0);
}

test("a replica's metrics pass the lint, and hold every series that the rules and the docs name", async () => {
  const net = await clusterWith();
  await postRequest(net.urls[0], 'x');
  await until(async () => (await net.status(0)).peers.every(({ lag }) => lag !== null));
  const { text } = await call(`${net.urls[0]}/metrics`);
  promtool(['check', 'metrics'], text);
  for (const name of rules.match(/phalanx_\w+/g)) expect(text).toMatch(new RegExp(`^${name}[ {]`, 'm'));
  const docs = readFileSync(new URL('../../docs/metrics.md', import.meta.url), 'utf8');
  const served = [...text.matchAll(/^# TYPE (\w+)/gm)].map(([, name]) => name);
  expect(new Set(docs.match(/(?:phalanx|process)_\w+/g))).toEqual(new Set(served));
});

/** A busy and healthy replica, in promtool's notation: start+step x count, one sample a minute. */
const HEALTHY = {
  'up{}': '1x20',
  'phalanx_ready{}': '1x20',
  'phalanx_recovering{}': '0x20',
  'phalanx_joining{}': '0x20',
  'phalanx_join_fetched_bytes{}': '0x20',
  'phalanx_pruning_held{}': '1x20',
  'phalanx_oldest_position{}': '1x20',
  'phalanx_database_used_bytes{}': '0+1000x20',
  'phalanx_position{}': '0+60000x20',
  'phalanx_pending_commands{}': '50x20',
  'phalanx_held_back_commands{}': '0x20',
  'phalanx_conflicts{}': '0x20',
  'phalanx_peer_connected{peer="1",}': '1x20',
  'phalanx_peer_lag_positions{peer="1",}': '90x20',
  'phalanx_peer_clock_offset_seconds{peer="1",}': '0.05x20',
  'phalanx_agreed_time_ahead_seconds{}': '0.2x20',
  'phalanx_damaged_records{}': '0x20',
  'phalanx_log_lines_dropped_total{}': '7x20',
  'phalanx_round{}': '0+6000x20',
  'phalanx_round_timeouts_total{}': '0+30x20',
  'phalanx_sync_seconds_bucket{le="0.1",}': '0+100x20',
  'phalanx_sync_seconds_bucket{le="1",}': '0+100x20',
  'phalanx_sync_seconds_bucket{le="+Inf",}': '0+100x20',
  'phalanx_refusals_total{reason="not-found",}': '0+600x20',
};

const FAULTS = {
  PhalanxReplicaDown: { 'up{}': '0x20' },
  PhalanxNoQuorum: { 'phalanx_ready{}': '0x20' },
  PhalanxOrderingStalled: { 'phalanx_position{}': '7x20' },
  PhalanxConflictingMessages: { 'phalanx_conflicts{}': '1x20' },
  PhalanxJoinStalled: {
    'phalanx_joining{}': '1x20',
    'phalanx_ready{}': '0x20',
    'phalanx_position{}': '7x20',
  },
  PhalanxPruningHeld: {
    'phalanx_pruning_held{}': '1x1500',
    'phalanx_oldest_position{}': '1x1500',
    'phalanx_database_used_bytes{}': '0+1000x1500',
  },
  PhalanxPeerDown: { 'phalanx_peer_connected{peer="1",}': '0x20' },
  PhalanxPeerBehind: { 'phalanx_peer_lag_positions{peer="1",}': '0+60000x20' },
  PhalanxClockOffset: { 'phalanx_peer_clock_offset_seconds{peer="1",}': '-3x20' },
  PhalanxAgreedTimeAhead: { 'phalanx_agreed_time_ahead_seconds{}': '60x20' },
  PhalanxDamagedRecords: { 'phalanx_damaged_records{}': '1x20' },
  PhalanxLogLinesDropped: { 'phalanx_log_lines_dropped_total{}': '0+1x20' },
  PhalanxRoundTimeouts: { 'phalanx_round_timeouts_total{}': '0+300x20' },
  PhalanxSlowDisk: { 'phalanx_sync_seconds_bucket{le="0.1",}': '0+50x20' },
  PhalanxShedsLoad: { 'phalanx_refusals_total{reason="backlog-full",}': '0+600x20' },
};

test('each alert fires for its own fault alone, and none for a healthy replica', () => {
  promtool(['check', 'rules', RULES]);
  expect(Object.keys(FAULTS)).toEqual(rules.match(/(?<=alert: )\w+/g));
  const quiet = { 'phalanx_round{}': '0+3x20', 'phalanx_round_timeouts_total{}': '0+1x20' };
  const cases = [[undefined, {}], [undefined, quiet], ...Object.entries(FAULTS)].map(([alert, change]) => ({
    interval: '1m',
    input_series: Object.entries({ ...HEALTHY, ...change }).map(([series, values]) => ({
      series: series.replace('}', 'job="phalanx",instance="a"}'),
      values,
    })),
    promql_expr_test: [
      {
        expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
        eval_time: alert === 'PhalanxPruningHeld' ? '25h' : '15m',
        exp_samples: alert ? [{ labels: `{alertname="${alert}"}`, value: 1 }] : [],
      },
    ],
  }));
  const file = join(scratchFolder(), 'cases.yml');
  writeFileSync(file, JSON.stringify({ rule_files: [RULES], tests: cases }));
  promtool(['test', 'rules', file]);
});
