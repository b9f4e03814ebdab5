// The figures along the top: health, position, throughput, paths and replicas.
import { PATHS } from '../../../sdk/protocol/commitment.js';
import type { PeerStatus, Status } from '../../api/status.js';
import type { View } from '../view.js';
import { byId, formatCount, html, setText, svg } from './dom.js';

const CHART_MS = 60_000;
const RATE_MS = 2000;
/** Peers report every second. */
const SILENT_MS = 4000;

const PATH_MEANINGS = {
  normal: 'Enough replicas had it first.',
  safe: 'Nothing could have come before it.',
  forced: 'The logs could not prove an order, so timestamps decided.',
};

const samples: { atMs: number; position: number; rate: number }[] = [];

function drawThroughput(position: number): void {
  const atMs = performance.now();
  const base = samples.findLast((sample) => sample.atMs <= atMs - RATE_MS) ?? samples[0];
  const rate = base
    ? Math.max(0, ((position - base.position) * 1000) / Math.max(RATE_MS / 4, atMs - base.atMs))
    : 0;
  samples.push({ atMs, position, rate });
  while ((samples[0]?.atMs ?? atMs) < atMs - CHART_MS) samples.shift();
  const peak = Math.max(1, ...samples.map((sample) => sample.rate));
  const spanMs = Math.max(RATE_MS, atMs - (samples[0]?.atMs ?? atMs));
  const line = samples.map(
    (sample) => `${100 - ((atMs - sample.atMs) / spanMs) * 100},${20 - (sample.rate / peak) * 19}`,
  );
  const points = `0,20 ${line.join(' ')}`;
  setText('rate', rate > 0 && rate < 10 ? rate.toFixed(1) : formatCount(rate));
  byId('sparkline').replaceChildren(
    svg('polygon', { points: `${points} 100,20` }),
    svg('polyline', { points }),
  );
}

function stateOf({ connected, lag, reportAgeMs }: PeerStatus): [text: string, tone: string] {
  if (!connected) return ['no link', 'bad'];
  if (lag === null || reportAgeMs === null || reportAgeMs > SILENT_MS) return ['silent', 'warning'];
  if (lag <= 0) return ['in step', 'good'];
  // What has committed since its last report is not its fault.
  const usualLag = samples.slice(-8).reduce((most, { rate }) => Math.max(most, rate), 0) * (RATE_MS / 1000);
  return [`lag ${formatCount(lag)}`, lag > usualLag ? 'warning' : 'good'];
}

export function drawStatus(status: Status, names: View['names']): void {
  const { position, round, pending, ready, recovering, peers } = status;
  const { cluster, epoch, strategy, sealing, role, joining, oldest = 1 } = status;
  const self = status.replica < 0 ? 'newcomer' : `replica ${status.replica}`;
  setText(
    'identity',
    `Cluster ${cluster.slice(0, 8)} · epoch ${epoch} · ${strategy} strategy · sealing ${sealing} · ${self}`,
  );
  if (ready) setText('health', 'Ordering', 'pill good');
  else if (joining?.snapshot) {
    const { bytes, size } = joining.snapshot;
    setText('health', `Joining, ${Math.floor((100 * bytes) / Math.max(1, size))}%`, 'pill warning');
  } else if (joining || role === 'learner') setText('health', 'Joining', 'pill warning');
  else if (role === 'leaving') setText('health', 'Leaving', 'pill warning');
  else setText('health', recovering ? 'Recovering' : 'No quorum', 'pill bad');
  setText('position', formatCount(position));
  const start = oldest > 1 ? ` · history begins at ${formatCount(oldest)}` : '';
  setText('progress', `round ${formatCount(round)} · ${formatCount(pending)} pending${start}`);
  drawThroughput(position);

  const members = [...peers.map(({ replica }) => replica), ...(role === 'learner' ? [] : [status.replica])];
  const items = members
    .sort((a, b) => a - b)
    .map((replica) => {
      const peer = peers.find((other) => other.replica === replica);
      const [text, tone] = peer ? stateOf(peer) : ['this one', recovering ? 'warning' : 'good'];
      const title = [names[replica], peer?.problem?.detail].filter(Boolean).join(': ');
      return html(
        'li',
        { title },
        html('b', {}, `Replica ${replica}`),
        html('span', { class: `dot ${tone}` }, text),
      );
    });
  byId('replicas').replaceChildren(...items);
}

export function drawPaths({ paths }: View): void {
  const total = paths.normal + paths.safe + paths.forced;
  setText('paths-over', total > 0 ? `of the last ${formatCount(total)}` : '');
  const percent = (count: number): number => (count * 100) / Math.max(1, total);
  const parts = PATHS.map((path) => {
    const part = html('span', { class: path });
    part.style.width = `${percent(paths[path])}%`;
    return part;
  });
  const shares = PATHS.map((path) => {
    const share = `${path} ${Number(percent(paths[path]).toFixed(1))}%`;
    return html('li', { class: `dot ${path}`, title: PATH_MEANINGS[path] }, share);
  });
  byId('path-bar').replaceChildren(...parts);
  byId('paths').replaceChildren(...shares);
}
