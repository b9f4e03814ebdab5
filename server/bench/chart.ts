// Latency against throughput, as an SVG line chart.
import type { BenchResult } from './run.js';

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [720, 400, 64, 690, 56, 344];

const SERIES = [
  { system: 'phalanx', field: 'p50Ms', label: 'Phalanx, median', style: 'stroke="#0072b2"' },
  {
    system: 'phalanx',
    field: 'p99Ms',
    label: 'Phalanx, p99',
    style: 'stroke="#0072b2" stroke-dasharray="5 4"',
  },
  { system: 'hotstuff', field: 'p50Ms', label: 'Plain HotStuff, median', style: 'stroke="#d55e00"' },
] as const;

/** Round steps from zero that cover `most`. */
function ticksTo(most: number): number[] {
  const unit = 10 ** Math.floor(Math.log10(most / 6));
  const step = unit * ([1, 2, 5].find((factor) => most / (unit * factor) <= 7) ?? 10);
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, i) => i * step);
}

export function drawChart(results: readonly BenchResult[]): string {
  const lines = SERIES.map((series) => ({
    ...series,
    points: results
      .filter(({ system }) => system === series.system)
      .map((result) => [result.requestsPerSecond, result[series.field]] as const),
  })).filter(({ points }) => points.length > 0);
  const all = lines.flatMap(({ points }) => points);
  const rates = ticksTo(Math.max(6, ...all.map(([rate]) => rate)));
  const latencies = ticksTo(Math.max(6, ...all.map(([, ms]) => ms)));
  const x = (rate: number): number => Math.round(LEFT + ((RIGHT - LEFT) * rate) / (rates.at(-1) ?? 1));
  const y = (ms: number): number => Math.round(BOTTOM - ((BOTTOM - TOP) * ms) / (latencies.at(-1) ?? 1));
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" width="${WIDTH}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#222222">`,
    '<title>Latency against throughput</title>',
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#ffffff"/>`,
    ...latencies.map(
      (ms) =>
        `<path d="M${LEFT} ${y(ms)}H${RIGHT}" stroke="#dddddd"/><text x="${LEFT - 8}" y="${y(ms) + 4}" text-anchor="end">${ms} ms</text>`,
    ),
    ...rates.map(
      (rate) =>
        `<text x="${x(rate)}" y="${BOTTOM + 20}" text-anchor="middle">${rate.toLocaleString('en-US')}</text>`,
    ),
    `<text x="${(LEFT + RIGHT) / 2}" y="${BOTTOM + 42}" text-anchor="middle">Requests answered a second</text>`,
    ...lines.flatMap(({ points, style, label }, i) => [
      `<path d="M${LEFT + i * 170} 24h24M${points.map(([rate, ms]) => `${x(rate)} ${y(ms)}`).join('L')}" fill="none" stroke-width="2" ${style}/>`,
      ...points.map(
        ([rate, ms]) => `<circle cx="${x(rate)}" cy="${y(ms)}" r="3" fill="#ffffff" ${style.split(' ')[0]}/>`,
      ),
      `<text x="${LEFT + i * 170 + 30}" y="28">${label}</text>`,
    ]),
    '</svg>\n',
  ].join('\n');
}
