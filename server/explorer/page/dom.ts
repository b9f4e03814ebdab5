// Builds elements. Strings only ever become text nodes, so nothing that a user sent can become markup.

type Attributes = Record<string, string | number>;
type Child = Node | string;

/** Control characters, line separators, and the marks that reverse the direction of text. */
const UNSAFE = /([\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}])/u;

/** Those are shown as escapes, in a style of their own so that no text can pose as one. */
function visible(child: Child): Child[] {
  if (typeof child !== 'string') return [child];
  return child
    .split(UNSAFE)
    .map((part, index) =>
      index % 2 === 0 ? part : note(`\\u${part.charCodeAt(0).toString(16).padStart(4, '0')}`),
    );
}

/** The page's own words among a user's. */
export const note = (text: string): HTMLElement => html('span', { class: 'note' }, text);

function fill<T extends Element>(element: T, attributes: Attributes, children: Child[]): T {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children.flatMap(visible));
  return element;
}

export const html = (tag: string, attributes: Attributes = {}, ...children: Child[]): HTMLElement =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag: string, attributes: Attributes = {}, ...children: Child[]): SVGElement =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

export function byId(id: string): HTMLElement {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** Leaves equal text alone, so that a screen reader does not repeat it and a selection survives. */
export function setText(id: string, text: string, className?: string): void {
  const element = byId(id);
  if (element.textContent !== text) element.replaceChildren(...visible(text));
  if (className !== undefined) element.className = className;
}

/** Redraws a list of commands. The keyboard's focus stays with its position, and the list is one tab stop. */
export function redraw(container: HTMLElement, children: Child[], chosen: number | undefined): void {
  const active = document.activeElement;
  const focused = container.contains(active) ? positionAt(active) : undefined;
  container.replaceChildren(...children);
  const items = [...container.querySelectorAll<HTMLElement>('[data-position]')];
  const at = (position: number | undefined): HTMLElement | undefined =>
    items.find((item) => positionAt(item) === position);
  const newest = at(Math.max(...items.map((item) => positionAt(item) ?? 0)));
  const stop = (focused === undefined ? undefined : (at(chosen) ?? at(focused))) ?? at(chosen) ?? newest;
  for (const item of items) item.tabIndex = item === stop ? 0 : -1;
  at(chosen)?.classList.add('chosen');
  if (focused !== undefined) stop?.focus({ preventScroll: true });
}

export function positionAt(target: EventTarget | null): number | undefined {
  const item = target instanceof Element ? target.closest('[data-position]') : null;
  return item ? Number(item.getAttribute('data-position')) : undefined;
}

export const formatCount = (count: number): string => Math.round(count).toLocaleString('en-US');

/** Neighbours get neighbouring hues, so a lane in the final order is a smooth band of colour. */
export const colourOf = (position: number): string => `oklch(79% 0.135 ${(150 + position * 11) % 360})`;
