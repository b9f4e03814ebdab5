// What an operator may set for one replica. docs/operations.md explains each field.

import * as z from 'zod';
import { MAX_REPLICAS } from '../../sdk/protocol/cluster.js';
import { integerField } from '../../sdk/protocol/documents.js';
import { apiSettingsSchema } from '../api/settings.js';
import { DEFAULT_TUNING, type Tuning } from '../context/tuning.js';
import { LOOPBACK } from './addresses.js';
import { CLUSTER_FILE, DATABASE_FILE, KEY_FILE } from './folder.js';
import { bytes, seconds } from './units.js';

const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const;

const path = z.string({ error: 'expected a path' }).min(1, 'expected a path');

const HOST = 'expected an IP address or a host name, with no port';
const listening = {
  host: z.union([z.ipv4(HOST), z.ipv6(HOST), z.hostname(HOST)], HOST).default(LOOPBACK),
  /** Without one, the port of this replica's address in the cluster file. */
  port: z.optional(integerField(1, 65_535)),
};

function between(min: number, max: number): z.ZodNumber {
  const error = `expected a number from ${min} to ${max}`;
  return z.number({ error }).min(min, error).max(max, error);
}

const tuningFields: Record<keyof Tuning, z.ZodNumber> = {
  orderingIntervalMs: between(0, 10_000),
  busyOrderingIntervalMs: between(0, 10_000),
  roundTimeoutMs: between(10, 600_000),
  heldBackCommands: between(0, 1_000_000).int('expected a whole number'),
  heldBackBytes: between(0, 2 ** 32).int('expected a whole number'),
  heldBackSeconds: between(1, 604_800),
  clientShare: between(0.001, 1),
  listenSeconds: between(0, 3600),
  newKeysPerSecond: between(0.001, 1_000_000),
  snapshotStepBytes: between(4096, 2 ** 40),
};

const tuningShape = Object.fromEntries(
  Object.entries(tuningFields).map(([name, field]) => [
    name,
    field.default(DEFAULT_TUNING[name as keyof Tuning]),
  ]),
) as Record<keyof Tuning, z.ZodDefault<z.ZodNumber>>;

const general = {
  cluster: path.default(CLUSTER_FILE),
  key: path.default(KEY_FILE),
  database: path.default(DATABASE_FILE),
  /** A built-in application's name, or a file. Without one, the built-in one that the cluster file names. */
  application: path.optional(),
  logLevel: z.enum(LOG_LEVELS).default('info'),
};

const sections = {
  api: { ...listening, ...apiSettingsSchema.shape },
  peers: {
    ...listening,
    /** By replica, how long frames to it are held back, to emulate distance. */
    delayMs: z.array(between(0, 2000)).max(MAX_REPLICAS, 'expected one number for each replica').default([]),
  },
  tuning: tuningShape,
  retention: { age: seconds.optional(), bytes: bytes.optional() },
};

export const settingsSchema = z.strictObject({
  ...general,
  api: z.strictObject(sections.api).prefault({}),
  peers: z.strictObject(sections.peers).prefault({}),
  tuning: z.strictObject(sections.tuning).prefault({}),
  retention: z.strictObject(sections.retention).prefault({}),
});

export type Settings = z.output<typeof settingsSchema>;
/** What a settings file holds. */
export type SettingsInput = z.input<typeof settingsSchema>;

/** Every setting by its dotted name, such as "api.port". */
export const SETTING_FIELDS: ReadonlyMap<string, z.core.$ZodType> = new Map<string, z.core.$ZodType>([
  ...Object.entries(general),
  ...Object.entries(sections).flatMap(([section, shape]) =>
    Object.entries(shape).map(([name, field]): [string, z.core.$ZodType] => [`${section}.${name}`, field]),
  ),
]);
