// A misspelt option would be dropped in silence, and with it a pin, a key or a limit. Names that are far from
// every option pass, because programs hand in objects that hold settings of their own too.
import { FormatError } from './protocol/errors.js';

/** From this length on, two slips of the hand still leave a name that can mean nothing else. */
const LONG_NAME = 9;

const letters = (name: string): string => name.toLowerCase().replace(/[^a-z0-9]/g, '');
const withoutUnit = (name: string): string =>
  name.replace(/(in)?(ms|msecs?|millis|(milli)?seconds|secs?)$/, '');

/** Whether so many letters added, left out, changed or swapped turn one word into the other. */
function isWithin(a: string, b: string, slips: number): boolean {
  if (a === b) return true;
  if (slips === 0 || Math.abs(a.length - b.length) > slips) return false;
  let at = 0;
  while (a[at] === b[at]) at++;
  const skipping = (inA: number, inB: number): boolean =>
    isWithin(a.slice(at + inA), b.slice(at + inB), slips - 1);
  const isSwap = a[at] === b[at + 1] && a[at + 1] === b[at];
  return skipping(1, 1) || skipping(1, 0) || skipping(0, 1) || (isSwap && skipping(2, 2));
}

function meantBy(given: string, names: readonly string[]): string | undefined {
  const typed = letters(given);
  return (
    names.find((name) => withoutUnit(letters(name)) === withoutUnit(typed)) ??
    names.find((name) => isWithin(letters(name), typed, name.length >= LONG_NAME ? 2 : 1))
  );
}

export function refuseNearMisses(options: object | undefined, names: readonly string[]): void {
  if (!options) return;
  for (const [given, value] of Object.entries(options)) {
    const meant = names.includes(given) || value === undefined ? undefined : meantBy(given, names);
    if (meant === undefined) continue;
    throw new FormatError(`there is no option ${JSON.stringify(given)}; did you mean "${meant}"?`, {
      remedy: `Write ${meant}, or leave it out.`,
    });
  }
}

/** Whether an unknown name may be a wish for sealing. To ignore one would send a secret in the open. */
export function soundsSealed(name: string): boolean {
  const words = name.replace(/([a-z])([A-Z])/g, '$1 $2').toLowerCase();
  const whole = letters(name);
  return (
    /(^|[^a-z])seal(ed|ing)?($|[^a-z])/.test(words) ||
    /^(is)?encrypt(ed)?$/.test(whole) ||
    isWithin('sealed', whole, 1)
  );
}

/** For the options of a call that does not seal. */
export function refuseWishToSeal(
  options: object | undefined,
  remedy = 'Connect with { sealed: true }, or leave it out.',
): void {
  const [wish] =
    Object.entries(options ?? {}).find(([name, value]) => value && value !== 'off' && soundsSealed(name)) ??
    [];
  if (wish === undefined) return;
  throw new FormatError(`the option ${JSON.stringify(wish)} does not seal anything here`, {
    remedy,
  });
}
