// The results as an SVG dot plot: a row for each scenario and a panel for each measure.
import type { Experiment, MethodResult } from './experiment.js';
import type { Method } from './measure.js';

/** Okabe and Ito's colours, and a shape each, so that the chart reads without colour too. */
const MARKS: Record<Method, { colour: string; shape: string }> = {
  anchor: { colour: '#0072b2', shape: 'M-5 0a5 5 0 1 0 10 0a5 5 0 1 0-10 0' },
  'anchor-high': { colour: '#000000', shape: 'M0-6l1.8 4.2L6 0L1.8 1.8L0 6l-1.8-4.2L-6 0l4.2-1.8z' },
  'anchor-set': { colour: '#e69f00', shape: 'M-4-4h8v8h-8z' },
  timestamp: { colour: '#d55e00', shape: 'M0-5l5 9h-10z' },
  components: { colour: '#009e73', shape: 'M0-5l5 5l-5 5l-5-5z' },
  leader: { colour: '#666666', shape: 'M-1.5-5h3v3.5h3.5v3h-3.5v3.5h-3v-3.5h-3.5v-3h3.5z' },
};

interface Panel {
  title: string;
  note: string;
  percent: (result: MethodResult) => number | null;
}

const JUMPED: Panel = {
  title: "Jumped another proposer's command",
  note: 'that every honest replica logged first',
  percent: (result) => result.withProposerOrder.jumpedOtherProposerPercent,
};
const OUT_OF_SEQUENCE: Panel = {
  title: "Out of their proposer's order",
  note: "the paper's measure, proposer-order stage off",
  percent: (result) => result.withoutProposerOrder.outOfSequencePercent,
};
const FRONT_RUNS: Panel = {
  title: 'Front-runs won',
  note: 'by any means, a faster link included',
  percent: (result) => result.withProposerOrder.frontRunsWonPercent,
};

const MARGIN = 16;
const TOP = 92;
const ROW_HEIGHT = 52;
const MARK_SPACING = 7;
const PANEL_WIDTH = 300;
const PANEL_GAP = 64;
const CHARACTER_WIDTH = 6.8;
/** Zero has no place on a log scale, so it gets a column of its own. */
const ZERO_WIDTH = 40;
const TICKS = [0, 0.01, 0.1, 1, 10, 100];

const offsetOf = (percent: number): number =>
  percent === 0
    ? 0
    : ZERO_WIDTH + ((Math.log10(Math.max(percent, 0.01)) + 2) / 4) * (PANEL_WIDTH - ZERO_WIDTH);

const escaped = (value: string): string =>
  value.replace(/[<>&"]/g, (character) => `&#${character.charCodeAt(0)};`);

const text = (x: number, y: number, value: string, attributes = ''): string =>
  `<text x="${x.toFixed(1)}" y="${y}"${attributes && ` ${attributes}`}>${escaped(value)}</text>`;

const mark = (method: Method, x: number, y: number, label: string): string =>
  `<path transform="translate(${x.toFixed(1)} ${y})" d="${MARKS[method].shape}" fill="${MARKS[method].colour}"><title>${escaped(label)}</title></path>`;

function drawPanel(panel: Panel, left: number, experiments: readonly Experiment[]): string[] {
  const bottom = TOP + experiments.length * ROW_HEIGHT;
  const axis = TICKS.flatMap((tick) => [
    `<path d="M${left + offsetOf(tick)} ${TOP}V${bottom}" stroke="${tick === 0 ? '#999999' : '#dddddd'}"/>`,
    text(left + offsetOf(tick), bottom + 18, `${tick}%`, 'text-anchor="middle" fill="#555555"'),
  ]);
  const marks = experiments.flatMap(({ results }, row) =>
    results.flatMap((result, i) => {
      const percent = panel.percent(result);
      const y = TOP + (row + 0.5) * ROW_HEIGHT + (i - (results.length - 1) / 2) * MARK_SPACING;
      if (percent === null) return [];
      return mark(result.method, left + offsetOf(percent), y, `${result.method}: ${percent.toFixed(2)}%`);
    }),
  );
  return [
    text(left - 5, TOP - 28, panel.title, 'font-weight="bold" font-size="13"'),
    text(left - 5, TOP - 11, panel.note, 'fill="#555555"'),
    ...axis,
    ...marks,
  ];
}

export function drawChart(experiments: readonly Experiment[]): string {
  const panels = [JUMPED, experiments.some(({ frontRuns }) => frontRuns > 0) ? FRONT_RUNS : OUT_OF_SEQUENCE];
  const longestName = Math.max(...experiments.map(({ scenario }) => scenario.name.length));
  const left = 2 * MARGIN + Math.ceil(longestName * CHARACTER_WIDTH);
  const width = left + panels.length * (PANEL_WIDTH + PANEL_GAP) - PANEL_GAP / 2;
  const height = TOP + experiments.length * ROW_HEIGHT + 32;
  const legend = (experiments[0]?.results ?? []).flatMap(({ method }, i) => [
    mark(method, MARGIN + 5 + i * 110, 22, method),
    text(MARGIN + 16 + i * 110, 26, method),
  ]);
  const rows = experiments.flatMap(({ scenario }, row) => [
    ...(row % 2
      ? []
      : [`<rect y="${TOP + row * ROW_HEIGHT}" width="${width}" height="${ROW_HEIGHT}" fill="#f4f5f7"/>`]),
    text(MARGIN, TOP + (row + 0.5) * ROW_HEIGHT + 4, scenario.name),
  ]);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#222222">`,
    '<title>Unfair placements by scenario and ordering method, in percent</title>',
    `<rect width="${width}" height="${height}" fill="#ffffff"/>`,
    ...legend,
    text(width - MARGIN, 26, 'Log scale. Left is fairer.', 'text-anchor="end" fill="#555555"'),
    ...rows,
    ...panels.flatMap((panel, i) => drawPanel(panel, left + i * (PANEL_WIDTH + PANEL_GAP), experiments)),
    '</svg>\n',
  ].join('\n');
}
