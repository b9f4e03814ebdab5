// The list of commitments, and the explanation of the chosen one.
import type { PositionExplanation } from '../../explain/schema.js';
import {
  absenceInWords,
  blockersInWords,
  commandInWords,
  heightInWords,
  notesInWords,
  offsetInWords,
  placeInWords,
} from '../../explain/wording.js';
import type { View, ViewCommand } from '../view.js';
import { byId, colourOf, formatCount, html, note, redraw } from './dom.js';
import { VERDICT_WORDS } from './sealing.js';

const ROWS = 12;

function requestText({ preview, bytes, verdict, epoch, switch: outcome }: ViewCommand): HTMLElement[] {
  if (outcome)
    return [note(outcome === 'applied' ? `Switch to epoch ${epoch + 1}` : 'A switch that was refused')];
  if (!preview && verdict) return [note('(nothing ran)')];
  if (!preview) return [note(`(${formatCount(bytes)} bytes)`)];
  const { text, isText, isCut, requests } = preview;
  return [
    ...(requests > 1 ? [note(`[1 of ${formatCount(requests)}] `)] : []),
    isText && text ? html('bdi', { dir: 'ltr' }, text) : note(isText ? '(empty)' : `0x${text}`),
    ...(isCut ? [note('…')] : []),
  ];
}

function verdictMark({ verdict, switch: outcome }: ViewCommand): HTMLElement {
  if (outcome) return html('span', { class: `seal switch ${outcome}` }, 'switch');
  if (!verdict) return html('span');
  const word = VERDICT_WORDS[verdict];
  return html('span', { class: `seal ${verdict}`, title: `Sealed, and then ${word}` }, word);
}

function row(command: ViewCommand): HTMLElement {
  const { position, proposer, sequence, path } = command;
  const place = html('span', { class: 'dot' }, formatCount(position));
  place.style.color = colourOf(position);
  const button = html(
    'button',
    { type: 'button', 'data-position': position },
    place,
    html('span', { class: 'text' }, ...requestText(command)),
    verdictMark(command),
    html('span', { class: 'muted' }, html('code', {}, `${proposer.slice(0, 6)} #${sequence}`)),
    html('span', { class: path }, path),
  );
  return html('li', {}, button);
}

export function drawOrder({ commands }: View, chosen: number | undefined): void {
  const newestFirst = commands.toReversed();
  const page = Math.floor(
    Math.max(
      0,
      newestFirst.findIndex(({ position }) => position === chosen),
    ) / ROWS,
  );
  redraw(byId('order'), newestFirst.slice(page * ROWS, (page + 1) * ROWS).map(row), chosen);
}

function replicaTable(explanation: PositionExplanation): HTMLElement {
  const { logged, pick, digest } = explanation;
  const rows = logged.map((entry, place) => {
    const front = pick?.fronts[place];
    const where = entry
      ? [placeInWords(entry), html('div', { class: 'muted' }, notesInWords(entry))]
      : [html('span', { class: 'muted' }, absenceInWords(explanation))];
    return html(
      'tr',
      {},
      html('td', {}, String(explanation.replicas[place])),
      html('td', {}, ...where),
      html('td', {}, entry ? offsetInWords(entry.timestamp, explanation) : '–'),
      html(
        'td',
        { class: front?.digest === digest ? 'good' : '' },
        front ? commandInWords(front, digest) : '–',
      ),
    );
  });
  const heads = ['Replica', 'Logged in', 'Stamp', 'Its front then'].map((name) =>
    html('th', { scope: 'col' }, name),
  );
  return html('table', {}, html('thead', {}, html('tr', {}, ...heads)), html('tbody', {}, ...rows));
}

export function drawExplanation(explanation: PositionExplanation, command: ViewCommand | undefined): void {
  const { position, path, reason, proposer, sequence } = explanation;
  const blockers = blockersInWords(explanation);
  const link = (name: string, suffix: string): HTMLElement =>
    html('a', { href: `v1/commitments/${position}${suffix}` }, name);
  byId('explanation').replaceChildren(
    html('h2', {}, `Position ${formatCount(position)}`, html('span', { class: `pill ${path}` }, path)),
    ...(command ? [html('p', { class: 'text' }, ...requestText(command))] : []),
    html('p', {}, reason),
    ...(blockers ? [html('p', { class: 'muted' }, blockers)] : []),
    replicaTable(explanation),
    html(
      'p',
      { class: 'muted' },
      `Command ${sequence} of ${proposer.slice(0, 8)}, picked at ${heightInWords(explanation)}.`,
      link('Commitment', '?encoding=utf8'),
      link('Receipt', '/receipt'),
    ),
  );
}

export function drawFailedExplanation(position: number, message: string): void {
  byId('explanation').replaceChildren(
    html('h2', {}, `Position ${formatCount(position)}`),
    html('p', { class: 'bad' }, `No explanation: ${message}.`),
  );
}
