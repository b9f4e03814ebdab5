// Checks what callers pass in. JavaScript callers have no compiler to do it.

import { refuseNearMisses, refuseWishToSeal } from './option-names.js';
import { utf8 } from './protocol/bytes.js';
import { MAX_COMMAND_BYTES } from './protocol/cluster.js';
import { FormatError } from './protocol/errors.js';
import type { ConnectOptions } from './types.js';

/** The longest delay that a timer takes. */
export const MAX_DELAY_MS = 2 ** 31 - 1;

export type Settings = Required<
  Omit<ConnectOptions, 'cluster' | 'clusterId' | 'epochId' | 'onEpoch' | 'key' | 'signal' | 'sealed'>
> &
  Pick<ConnectOptions, 'sealed'>;

const CONNECT_OPTIONS = Object.keys({
  cluster: true,
  clusterId: true,
  epochId: true,
  onEpoch: true,
  key: true,
  signal: true,
  sealed: true,
  padTo: true,
  timeoutMs: true,
  requestsPerCommand: true,
  lingerMs: true,
  commandsInFlight: true,
  maxQueuedBytes: true,
  stallMs: true,
} satisfies Record<keyof ConnectOptions, true>);

export function wholeNumber(name: string, value: number, min: number, max = Number.MAX_SAFE_INTEGER): number {
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  const range = max < Number.MAX_SAFE_INTEGER ? `${min} to ${max}` : min;
  throw new FormatError(`${name}: expected a whole number from ${range}, found ${String(value)}`);
}

export function readSettings(options: ConnectOptions): Settings {
  refuseNearMisses(options, CONNECT_OPTIONS);
  const { timeoutMs = 30_000, sealed, onEpoch } = options;
  if (onEpoch !== undefined && typeof onEpoch !== 'function')
    throw new FormatError(`onEpoch: expected a function, found a value of type ${typeof onEpoch}`);
  if (!sealed) refuseWishToSeal(options);
  if (sealed !== undefined && typeof sealed !== 'boolean')
    throw new FormatError(`sealed: expected true or false, found a value of type ${typeof sealed}`);
  return {
    sealed,
    padTo: wholeNumber('padTo', options.padTo ?? 0, 0, MAX_COMMAND_BYTES),
    timeoutMs: timeoutMs === Number.POSITIVE_INFINITY ? timeoutMs : wholeNumber('timeoutMs', timeoutMs, 1),
    requestsPerCommand: wholeNumber('requestsPerCommand', options.requestsPerCommand ?? 512, 1),
    lingerMs: wholeNumber('lingerMs', options.lingerMs ?? 2, 0, MAX_DELAY_MS),
    commandsInFlight: wholeNumber('commandsInFlight', options.commandsInFlight ?? 64, 1),
    maxQueuedBytes: wholeNumber('maxQueuedBytes', options.maxQueuedBytes ?? 256 * 2 ** 20, 1),
    stallMs: wholeNumber('stallMs', options.stallMs ?? 2000, 1, MAX_DELAY_MS),
  };
}

export function requestBytes(request: string | Uint8Array): Uint8Array {
  if (typeof request === 'string') return utf8(request);
  if (!(request instanceof Uint8Array)) {
    throw new FormatError('a request must be a string or a Uint8Array', {
      remedy: 'Encode it first, such as with JSON.stringify.',
    });
  }
  return request;
}
