// Settings that take a unit, such as "30d" or "50GB", as well as a plain number.
import * as z from 'zod';

const SECONDS = { s: 1, min: 60, h: 3600, d: 86_400, w: 604_800, y: 31_557_600 };
const BYTES = {
  B: 1,
  kB: 1e3,
  MB: 1e6,
  GB: 1e9,
  TB: 1e12,
  KiB: 2 ** 10,
  MiB: 2 ** 20,
  GiB: 2 ** 30,
  TiB: 2 ** 40,
};

type Quantity = z.ZodType<number, number | string>;

function quantity(units: Record<string, number>, what: string, example: string): Quantity {
  const error = `expected a number of ${what} above 0, or a number with a unit as in "${example}". The units are ${Object.keys(units).join(', ')}`;
  const factors = new Map(Object.entries(units).map(([unit, factor]) => [unit.toLowerCase(), factor]));
  const read = (value: number | string): number => {
    if (typeof value === 'number') return value;
    const [, digits, unit = ''] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/.exec(value.trim().toLowerCase()) ?? [];
    return Number(digits) * (unit === '' ? 1 : (factors.get(unit) ?? Number.NaN));
  };
  return z
    .union([z.number(), z.string()], error)
    .transform(read)
    .pipe(z.number({ error }).positive(error).max(Number.MAX_SAFE_INTEGER, error));
}

/** There is no "m", which could be read as minutes or as months. */
export const seconds = quantity(SECONDS, 'seconds', '30d');
export const bytes = quantity(BYTES, 'bytes', '50GB');
