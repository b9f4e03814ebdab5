// The flags that override a replica's settings.
import { type Command, InvalidArgumentError } from 'commander';
import type { LoadedSettings, Override } from '../../node/load-settings.js';
import { asUsage } from '../output/errors.js';
import { flagOf } from './cluster.js';

const SHORTHANDS = {
  cluster: ['cluster', 'file', 'the cluster file'],
  app: ['application', 'name or file', "the cluster's application"],
  apiHost: ['api.host', 'host', 'where to listen for clients; loopback unless set'],
  apiPort: ['api.port', 'port', 'the port for clients; that of the cluster file unless set'],
  peerHost: ['peers.host', 'host', 'where to listen for peers; loopback unless set'],
  peerPort: ['peers.port', 'port', 'the port for peers; that of the cluster file unless set'],
  logLevel: ['logLevel', 'level', 'debug, info, warn, error or silent'],
} as const;

type Shorthand = keyof typeof SHORTHANDS;
const EVERY_SHORTHAND = Object.keys(SHORTHANDS) as Shorthand[];

export type SettingFlags = Partial<Record<Shorthand, string>> & { set?: Override[] };

function parseAssignment(assignment: string, earlier: Override[] = []): Override[] {
  const [, name, text] = /^([^=]+)=(.*)$/s.exec(assignment) ?? [];
  if (name === undefined || text === undefined) throw new InvalidArgumentError('Expected NAME=VALUE.');
  return [...earlier, { name, text, source: `--set ${name}` }];
}

export function addSettingFlags(command: Command, shorthands = EVERY_SHORTHAND): Command {
  for (const flag of shorthands) {
    const [, value, description] = SHORTHANDS[flag];
    command.option(`${flagOf(flag)} <${value}>`, description);
  }
  return command.option(
    '--set <name=value>',
    'any setting, such as tuning.roundTimeoutMs=2000; repeatable',
    parseAssignment,
  );
}

export async function settingsOf(folder: string, flags: SettingFlags): Promise<LoadedSettings> {
  const { loadSettings, parseOverride } = await import('../../node/load-settings.js');
  const named = EVERY_SHORTHAND.flatMap((flag) => {
    const text = flags[flag];
    return text === undefined ? [] : [{ name: SHORTHANDS[flag][0], text, source: flagOf(flag) }];
  });
  const overrides = [...(flags.set ?? []), ...named];
  for (const override of overrides) asUsage(() => parseOverride(override));
  return loadSettings(folder, overrides);
}
