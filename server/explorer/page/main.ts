// The explorer. It polls a small view rather than follow the order, so its work is the same at any load.
import type { Status } from '../../api/status.js';
import type { PositionExplanation } from '../../explain/schema.js';
import type { View } from '../view.js';
import { byId, positionAt, setText } from './dom.js';
import { drawPaths, drawStatus } from './figures.js';
import { call, codeOf, messageOf } from './http.js';
import { drawLanes, laneCapacity } from './lanes.js';
import { drawExplanation, drawFailedExplanation, drawOrder } from './order.js';
import { canReach, reloadWith, takeKept } from './reach.js';
import { drawPending } from './sealing.js';
import { handleSubmits, isSending, offerSealing } from './submit.js';

const POLL_MS = 500;
const STEPS: Record<string, number> = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 };

const input = byId('request') as HTMLInputElement;
const kept = takeKept();

let clusterId: string | undefined;
let view: View | undefined;
/** The replica's last position. */
let head = 0;
/** The last position shown, while the view does not follow the order. */
let heldAt = kept.heldAt;
let chosen: number | undefined;
/** What the present view was asked for with. An answer to anything else is out of date. */
let wanted = '';

const oldest = (): number => view?.oldest ?? 1;
const firstShown = (): number => view?.commands[0]?.position ?? 0;
const lastShown = (): number => view?.commands.at(-1)?.position ?? 0;

function drawControls(): void {
  byId('live').setAttribute('aria-pressed', String(heldAt === undefined));
  byId('earlier').setAttribute('aria-disabled', String(firstShown() <= oldest()));
  byId('later').setAttribute('aria-disabled', String(heldAt === undefined || heldAt >= head));
}

function draw(): void {
  if (!view) return;
  drawLanes(view, chosen);
  drawOrder(view, chosen);
  drawControls();
}

async function loadView(): Promise<void> {
  const query = `count=${laneCapacity()}${heldAt === undefined ? '' : `&end=${heldAt}`}`;
  wanted = query;
  const loaded = await call<View & { reach: string[] }>(`explorer/view?${query}`);
  if (wanted !== query) return;
  const shown = (of: View | undefined): string => JSON.stringify([of?.commands, of?.lanes]);
  const hasChanged = shown(loaded) !== shown(view);
  view = loaded;
  // Pruning has overtaken the place where the view was held.
  if (heldAt !== undefined && heldAt < view.oldest) hold(heldAt);
  drawPaths(view);
  drawPending(view);
  if (hasChanged) draw();
  if (canReach(loaded.reach) || isSending()) return;
  const { textContent, className } = byId('outcome');
  reloadWith({ heldAt, chosen, request: input.value, outcome: [textContent ?? '', className] });
}

/** The next poll tries again, and reports a replica that is gone. */
const reload = (): Promise<void> => loadView().catch(() => undefined);

function hold(end: number | undefined): void {
  head = Math.max(head, lastShown());
  heldAt =
    end === undefined || head === 0
      ? undefined
      : Math.max(Math.min(end, head), Math.min(oldest() - 1 + laneCapacity(), head));
  wanted = '';
  drawControls();
}

function moveTo(end: number | undefined): Promise<void> {
  hold(end);
  return reload();
}

async function choose(position: number): Promise<void> {
  chosen = position;
  const shift = position < firstShown() ? position - firstShown() : Math.max(0, position - lastShown());
  if (shift === 0) hold(lastShown());
  else await moveTo(lastShown() + shift);
  draw();
  try {
    const explanation = await call<PositionExplanation>(`v1/commitments/${position}/explanation`);
    const command = view?.commands.find((other) => other.position === position);
    if (chosen === position) drawExplanation(explanation, command);
  } catch (error) {
    if (chosen === position) drawFailedExplanation(position, messageOf(error));
  }
}

function handleChoices(list: HTMLElement): void {
  // The view must not move between the press and the click, or under the keyboard's focus.
  for (const name of ['pointerdown', 'focusin']) {
    list.addEventListener(name, ({ target }) => {
      if (heldAt === undefined && positionAt(target) !== undefined) hold(lastShown());
    });
  }
  list.addEventListener('click', async ({ target }) => {
    const position = positionAt(target);
    if (position === undefined) return;
    await choose(position);
    byId('explanation').scrollIntoView({ block: 'nearest' });
  });
  list.addEventListener('keydown', (event) => {
    const position = positionAt(event.target);
    const step = event.key === 'Enter' || event.key === ' ' ? 0 : STEPS[event.key];
    if (position === undefined || step === undefined || event.altKey || event.metaKey) return;
    event.preventDefault();
    void choose(Math.max(oldest(), Math.min(position + step, Math.max(head, lastShown()))));
  });
}

async function poll(): Promise<void> {
  const status = await call<Status>('v1/status');
  if (!clusterId) handleSubmits(() => void moveTo(undefined));
  clusterId ??= status.cluster;
  // Another cluster has taken over this address, as when a development cluster is made anew.
  if (status.cluster !== clusterId) return location.reload();
  head = Math.max(status.position, lastShown());
  offerSealing(status.sealing ?? 'off');
  drawStatus(status, view?.names ?? {});
  drawControls();
  await loadView();
  if (kept.chosen !== undefined && chosen === undefined && heldAt !== undefined) await choose(kept.chosen);
  kept.chosen = undefined;
}

if (kept.request) input.value = kept.request;
if (kept.outcome) setText('outcome', ...kept.outcome);
for (const id of ['lanes', 'order']) handleChoices(byId(id));
byId('submit').addEventListener('submit', (event) => event.preventDefault());
byId('earlier').addEventListener('click', () => firstShown() > oldest() && void moveTo(firstShown() - 1));
byId('later').addEventListener('click', () => heldAt !== undefined && void moveTo(heldAt + laneCapacity()));
byId('live').addEventListener('click', () => void moveTo(heldAt === undefined ? lastShown() : undefined));
addEventListener('resize', draw);

for (;;) {
  try {
    if (!document.hidden) await poll();
  } catch (error) {
    if (codeOf(error) !== 'too-many-requests') setText('health', 'No answer', 'pill bad');
  }
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
