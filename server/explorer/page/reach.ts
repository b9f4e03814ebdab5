// A page keeps the security policy that it was loaded with. So it must load again to reach a new member.
import { byId } from './dom.js';

const KEY = `phalanx-explorer ${location.pathname}`;

/** What the user would miss after a reload. */
export interface Kept {
  heldAt?: number;
  chosen?: number;
  request?: string;
  outcome?: [text: string, className: string];
}

export function canReach(sources: readonly string[]): boolean {
  const allowed = byId('reach').getAttribute('content')?.split(' ') ?? [];
  return sources.every((source) => allowed.includes(source));
}

export function reloadWith(kept: Kept): void {
  try {
    sessionStorage.setItem(KEY, JSON.stringify(kept));
  } catch {
    // The browser may forbid storage. The page then starts afresh.
  }
  location.reload();
}

export function takeKept(): Kept {
  try {
    const kept = sessionStorage.getItem(KEY);
    sessionStorage.removeItem(KEY);
    return JSON.parse(kept ?? '{}');
  } catch {
    return {};
  }
}
