// The picture: one lane for each replica's receive order, and each command as a thread down to the final order.
import type { Lane, View, ViewCommand } from '../view.js';
import { byId, colourOf, html, redraw, svg } from './dom.js';
import { VERDICT_WORDS } from './sealing.js';

const NARROW_PX = 640;
const MAX_SHOWN = 24;
const COLUMN_PX = 27;
/** Honest replicas swap some neighbours too. A lane stands out when it moves this share of its commands. */
const DISAGREEING_SHARE = 0.4;

interface Layout {
  width: number;
  height: number;
  narrow: boolean;
  left: number;
  chip: { width: number; height: number };
  pitch: number;
  x(column: number): number;
  /** The final order is the lane after the last replica's. */
  y(lane: number): number;
}

const leftOf = (width: number): number => (width < NARROW_PX ? 0 : 150);

/** How many commands fit. */
export function laneCapacity(): number {
  const width = byId('lanes').clientWidth;
  return Math.max(4, Math.min(MAX_SHOWN, Math.floor((width - leftOf(width)) / COLUMN_PX)));
}

function layOut(width: number, columns: number, replicas: number): Layout {
  const narrow = width < NARROW_PX;
  const left = leftOf(width);
  const step = (width - left - 12) / columns;
  const pitch = replicas <= 5 ? 92 : 62;
  const top = narrow ? 42 : 22;
  return {
    width,
    height: top + replicas * pitch + 36,
    narrow,
    left,
    pitch,
    chip: { width: Math.min(34, step - 3), height: 22 },
    x: (column) => left + 6 + (column + 0.5) * step,
    y: (lane) => top + lane * pitch,
  };
}

/** The fewest commands that would have to move to give the final order. */
function misplaced(positions: readonly number[]): number {
  const rising: number[] = [];
  for (const position of positions) {
    const at = rising.findIndex((other) => other > position);
    rising[at < 0 ? rising.length : at] = position;
  }
  return positions.length - rising.length;
}

const hadSeat = ({ epochs }: Lane, { pickedInEpoch }: ViewCommand): boolean => epochs.includes(pickedInEpoch);

function verdictOn(lane: Lane, commands: readonly ViewCommand[]): { note: string; disagrees: boolean } {
  const { positions, complete } = lane;
  const shown = commands.filter((command) => hadSeat(lane, command)).length;
  const moved = misplaced(positions);
  const disagrees = moved > 1 && moved >= positions.length * DISAGREEING_SHARE;
  if (moved > 0) return { note: `${moved} of ${positions.length} out of order`, disagrees };
  if (!complete) return { note: 'logs too long to read', disagrees };
  if (positions.length === shown) return { note: 'same as final order', disagrees };
  return { note: `logged ${positions.length} of ${shown}`, disagrees };
}

function track(layout: Layout, lane: number, kind: string): SVGElement {
  const { left, width, y } = layout;
  return svg('rect', {
    class: `track ${kind}`,
    x: left,
    y: y(lane) - 18,
    width: width - left,
    height: kind === 'final' ? 48 : 36,
    rx: 10,
  });
}

function caption(
  { narrow, width, y }: Layout,
  lane: number,
  name: string,
  note: string,
  tone: string,
): SVGElement {
  const notePlace = narrow
    ? { x: width, y: y(lane) - 24, 'text-anchor': 'end' }
    : { x: 0, y: y(lane) + 15, 'text-anchor': 'start' };
  return svg(
    'g',
    { class: 'caption', 'data-lane': lane },
    svg('text', { class: 'lane-name', x: 0, y: y(lane) - (narrow ? 24 : 2) }, name),
    svg('text', { class: `lane-note ${tone}`, ...notePlace }, note),
  );
}

/** A lane's commands fill, in the lane's order, the columns that they have in the final order. */
function columnsOf({ positions }: Lane, first: number): Map<number, number> {
  const columns = positions.map((position) => position - first).sort((a, b) => a - b);
  return new Map(positions.map((position, rank) => [position, columns[rank] ?? 0]));
}

/** The chip of a command that is shut is hollow. */
function chip(
  { chip: { width, height } }: Layout,
  x: number,
  y: number,
  position: number,
  isShut: boolean,
): SVGElement[] {
  const colour = colourOf(position);
  return [
    svg('rect', {
      class: isShut ? 'chip shut' : 'chip',
      x: x - width / 2,
      y: y - height / 2,
      width,
      height,
      rx: 6,
      [isShut ? 'stroke' : 'fill']: colour,
    }),
    svg(
      'text',
      { class: 'chip-text', x, y, fill: isShut ? colour : '#0a0d14' },
      String(position).slice(width < 30 ? -2 : -3),
    ),
  ];
}

/** The line after an epoch's last position. */
function cut({ x, y, width }: Layout, column: number, lanes: number, epoch: number): SVGElement {
  const at = (x(column - 1) + x(column)) / 2;
  // Near the right edge there is room for the label only before the line.
  const isLeft = at > width - 70;
  return svg(
    'g',
    { class: 'cut', 'data-epoch': epoch },
    svg('line', { x1: at, x2: at, y1: y(0) - 18, y2: y(lanes) + 30 }),
    svg(
      'text',
      {
        class: 'caption',
        x: at + (isLeft ? -6 : 6),
        y: y(lanes) - 24,
        'text-anchor': isLeft ? 'end' : 'start',
      },
      `epoch ${epoch}${isLeft ? ' →' : ''}`,
    ),
  );
}

/** `logged` has null for a lane whose replica was no member at the pick. */
function thread(
  layout: Layout,
  command: ViewCommand,
  column: number,
  logged: (number | undefined | null)[],
): SVGElement {
  const { x, y } = layout;
  const { position, path, verdict } = command;
  const colour = colourOf(position);
  const xs = [...logged, column].map((at) => x(at ?? column));
  const half = layout.chip.height / 2;
  // Between chips only, so that no thread is drawn over another command's chip.
  const curves = logged.map((_, lane) => {
    const [top, bottom] = [y(lane) + half, y(lane + 1) - half];
    const middle = (top + bottom) / 2;
    return `M${xs[lane]} ${top}C${xs[lane]} ${middle} ${xs[lane + 1]} ${middle} ${xs[lane + 1]} ${bottom}`;
  });
  const stops = logged.flatMap((at, lane) =>
    at === null
      ? svg('path', { class: 'thread', d: `M${x(column)} ${y(lane) - half}v${2 * half}`, stroke: colour })
      : at === undefined
        ? svg('circle', { class: 'absent', cx: x(column), cy: y(lane), r: 4, stroke: colour })
        : chip(layout, x(at), y(lane), position, verdict !== null),
  );
  const finalY = y(logged.length);
  return svg(
    'g',
    { class: 'command', role: 'button', 'data-position': position },
    svg(
      'title',
      {},
      `Position ${position}, picked on the ${path} path${command.switch ? `, a switch that was ${command.switch}` : ''}${verdict ? `, sealed and then ${VERDICT_WORDS[verdict]}` : ''}`,
    ),
    svg('path', { class: 'thread', d: curves.join(''), stroke: colour }),
    ...stops,
    ...chip(layout, x(column), finalY, position, verdict !== null && verdict !== 'open'),
    svg('rect', {
      class: `path-mark ${path}`,
      x: x(column) - 8,
      y: finalY + 18,
      width: 16,
      height: 4,
      rx: 2,
    }),
  );
}

export function drawLanes({ commands, lanes }: View, chosen: number | undefined): void {
  const container = byId('lanes');
  const first = commands[0]?.position;
  if (first === undefined) {
    container.replaceChildren(
      html('p', { class: 'empty' }, 'Nothing is committed yet. Send a burst to fill the lanes.'),
    );
    return;
  }
  const layout = layOut(container.clientWidth, commands.length, lanes.length);
  const columns = lanes.map((lane) => columnsOf(lane, first));
  const verdicts = lanes.map((lane) => verdictOn(lane, commands));
  const last = first + commands.length - 1;
  const { width, height } = layout;
  const picture = svg(
    'svg',
    {
      width,
      height,
      role: 'group',
      'aria-label': "Each replica's order and the final order. Arrow keys move along it.",
    },
    ...verdicts.map(({ disagrees }, lane) => track(layout, lane, disagrees ? 'disagrees' : '')),
    track(layout, lanes.length, 'final'),
    ...commands.map((command, column) =>
      thread(
        layout,
        command,
        column,
        lanes.map((lane, i) => (hadSeat(lane, command) ? columns[i]?.get(command.position) : null)),
      ),
    ),
    ...commands.flatMap(({ epoch }, column) =>
      epoch > (commands[column - 1]?.epoch ?? epoch) ? cut(layout, column, lanes.length, epoch) : [],
    ),
    ...verdicts.map(({ note, disagrees }, lane) =>
      caption(layout, lane, `Replica ${lanes[lane]?.replica}`, note, disagrees ? 'bad' : 'muted'),
    ),
    caption(layout, lanes.length, 'Final order', `${first} – ${last}`, 'good'),
  );
  redraw(container, [picture], chosen);
}
