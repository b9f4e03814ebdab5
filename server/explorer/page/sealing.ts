// The commands that have no position yet, and the words for what becomes of a sealed one.
import type { PendingCommand, View } from '../view.js';
import { byId, formatCount, html } from './dom.js';

export const VERDICT_WORDS = { open: 'opened', void: 'void', stale: 'stale' };

function item({ bytes, isSealed }: PendingCommand): HTMLElement {
  const kind = isSealed === null ? 'large' : isSealed ? 'sealed' : 'plain';
  return html('li', { class: `seal ${kind}` }, `${kind} · ${formatCount(bytes)} bytes`);
}

export function drawPending({ pending }: View): void {
  const items = pending.length > 0 ? pending.map(item) : [html('li', { class: 'muted' }, 'none')];
  byId('pending').replaceChildren(...items);
}
