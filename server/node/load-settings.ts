// Settings come from the replica's settings.json, then the environment, then flags. The later one wins.
import { existsSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import * as z from 'zod';
import { parseDocument } from '../../sdk/protocol/documents.js';
import { FormatError, PhalanxError } from '../../sdk/protocol/errors.js';
import { isApplicationFile } from '../execution/load-application.js';
import { exposure, readWholeFile } from './files.js';
import { SETTINGS_FILE } from './folder.js';
import { SETTING_FIELDS, type Settings, settingsSchema } from './settings.js';

/** One setting, as it was typed. */
export interface Override {
  /** Dotted, such as "api.port". */
  name: string;
  text: string;
  /** The flag or variable, for errors. */
  source: string;
}

export interface LoadedSettings {
  /** With every path absolute. */
  settings: Settings;
  warnings: string[];
}

const PATHS = ['cluster', 'key', 'database', 'application', 'api.tlsCertificateFile', 'api.tlsKeyFile'];

/** "api.maxPosts" is PHALANX_API_MAX_POSTS. */
export const variableOf = (name: string): string =>
  `PHALANX_${name.replace(/[A-Z]/g, '_$&').replace('.', '_').toUpperCase()}`;

function asJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

/** Text stands for whatever the setting takes: itself, a number, true or false, or a list with commas. */
export function parseOverride({ name, text, source }: Override): unknown {
  const field = SETTING_FIELDS.get(name);
  if (!field) {
    throw new FormatError(`${source}: there is no setting named ${JSON.stringify(name)}`, {
      remedy: `The settings are ${[...SETTING_FIELDS.keys()].join(', ')}.`,
    });
  }
  const trimmed = text.trim();
  const items = trimmed.split(',').flatMap((item) => item.trim() || []);
  const isList = z.safeParse(field, []).success && !trimmed.startsWith('[');
  const value = isList ? items.map(asJson) : z.safeParse(field, trimmed).success ? trimmed : asJson(trimmed);
  return parseDocument(field, JSON.stringify(value), source);
}

function locate(settings: Settings, name: string): [holder: Record<string, unknown>, field: string] {
  const [first = '', second] = name.split('.');
  const top: Record<string, unknown> = settings;
  return second === undefined ? [top, first] : [top[first] as Record<string, unknown>, second];
}

function resolvePath(settings: Settings, name: string, base: string): void {
  const [holder, field] = locate(settings, name);
  const value = holder[field];
  if (typeof value !== 'string' || !PATHS.includes(name)) return;
  if (name !== 'application' || isApplicationFile(value)) holder[field] = resolve(base, value);
}

function fromEnvironment(environment: NodeJS.ProcessEnv, warnings: string[]): Override[] {
  const names = new Map([...SETTING_FIELDS.keys()].map((name) => [variableOf(name), name]));
  return Object.entries(environment).flatMap(([source, text]) => {
    const name = names.get(source);
    if (!name && /^PHALANX_(API|PEERS?|TUNING|RETENTION)_/.test(source))
      warnings.push(`${source} is not a setting, and is ignored`);
    return name && text ? [{ name, text, source }] : [];
  });
}

/** A path in the file is from the replica's folder. One in a variable or flag is from the working directory. */
export function loadSettings(
  folder: string,
  flags: readonly Override[] = [],
  environment: NodeJS.ProcessEnv = process.env,
): LoadedSettings {
  if (!existsSync(folder) || !statSync(folder).isDirectory()) {
    throw new PhalanxError('not-a-replica', `${folder}: no such folder`, {
      remedy: 'Name the folder of one replica, as "phalanx init" or "phalanx keygen --dir" made it.',
    });
  }
  const file = join(folder, SETTINGS_FILE);
  const settings = parseDocument(settingsSchema, existsSync(file) ? readWholeFile(file) : {}, file);
  const exposed = settings.api.gatewayToken && exposure(file);
  const warnings = exposed ? [exposed] : [];
  for (const name of PATHS) resolvePath(settings, name, folder);
  for (const override of [...fromEnvironment(environment, warnings), ...flags]) {
    const value = parseOverride(override);
    const [holder, field] = locate(settings, override.name);
    holder[field] = value;
    resolvePath(settings, override.name, '.');
  }
  return { settings, warnings };
}
