// The flags that describe a new cluster, for `init`, `dev` and `assemble`.
import { isIP } from 'node:net';
import { type Command, InvalidArgumentError, Option } from 'commander';
import type { Hex } from '../../../sdk/protocol/bytes.js';
import {
  CERTIFICATE_KINDS,
  type CertificateKind,
  type Cluster,
  DEFAULT_LIMITS,
  type Limits,
  leastFormatOf,
  MAX_COMMAND_BYTES,
  MAX_REPLICAS,
  SEALING_MODES,
  type Sealing,
  STRATEGIES,
  type Strategy,
  sealingOf,
} from '../../../sdk/protocol/cluster.js';
import { COMMAND_HEADER_BYTES } from '../../../sdk/protocol/command.js';
import { addressesAt, DEFAULT_PORT, LOOPBACK, PEER_PORT_OFFSET } from '../../node/addresses.js';
import type { ClusterPlan, ClusterTerms } from '../../operator/create-cluster.js';
import { UsageError } from '../output/errors.js';
import { printWarning } from '../output/terminal.js';
import { listOf, wholeNumber } from './options.js';

/** What was not typed is undefined, so that `dev` can tell a choice from a default. */
export interface TermFlags extends Partial<Limits> {
  format?: 1 | 2;
  strategy?: Strategy;
  sealing?: Sealing;
  app?: string;
  proposers?: Hex[];
}

export interface PlanFlags extends TermFlags {
  replicas?: number;
  port?: number;
  hosts?: string[];
  certificates?: CertificateKind;
}

const LIMIT_FLAGS: Record<keyof Limits, [description: string, min: number, max: number]> = {
  requestBytes: ['the largest request', 1, MAX_COMMAND_BYTES - COMMAND_HEADER_BYTES - 4],
  commandBytes: ['the largest command', 256, MAX_COMMAND_BYTES],
  requestsPerCommand: ['the most requests in a command', 1, 65_536],
  backlogCommands: ['the most pending commands that one replica takes in', 4, 65_536],
  backlogBytes: ['the most bytes of those', 1024, 2 ** 30],
};

export const LIMIT_NAMES = Object.keys(LIMIT_FLAGS) as (keyof Limits)[];

export const flagOf = (name: string): string => `--${name.replace(/[A-Z]/g, '-$&').toLowerCase()}`;

export function parsePublicKey(text: string): Hex {
  if (/^[0-9a-f]{64}$/i.test(text)) return text.toLowerCase();
  throw new InvalidArgumentError('Expected public keys of 64 hex digits, with commas between them.');
}

export function parseHost(text: string): string {
  const host = text.replace(/^\[(.*)\]$/, '$1');
  if (isIP(host) || (/^[a-z0-9][a-z0-9.-]*$/i.test(host) && URL.canParse(`http://${host}`))) return host;
  throw new InvalidArgumentError('Expected an IP address or a host name, with no port.');
}

export function addTermFlags(command: Command): Command {
  command
    .addOption(
      new Option('--strategy <name>', 'the ordering strategy; anchor-high unless given').choices(STRATEGIES),
    )
    .addOption(
      new Option('--sealing <mode>', 'whether commands may be sealed; allowed unless given').choices(
        SEALING_MODES,
      ),
    )
    .option(
      '--format <n>',
      'with 1, a cluster that clients of version 0.1 can use: no sealing, and the strategy anchor',
      wholeNumber(1, 2),
    )
    .option('--app <name or file>', 'the application: none, kv or a JavaScript file (default: none)')
    .option('--proposers <keys>', 'allow only these public keys to propose', listOf(parsePublicKey));
  return addLimitFlags(command, (name) => ` (default: ${DEFAULT_LIMITS[name]})`);
}

export function addLimitFlags(command: Command, note = (_name: keyof Limits): string => ''): Command {
  for (const name of LIMIT_NAMES) {
    const [description, min, max] = LIMIT_FLAGS[name];
    command.option(`${flagOf(name)} <n>`, description + note(name), wholeNumber(min, max));
  }
  return command;
}

export function addPlanFlags(command: Command): Command {
  command
    .option('--replicas <n>', 'how many replicas (default: 4)', wholeNumber(4, MAX_REPLICAS))
    .option(
      '--port <port>',
      `replica i serves clients on port+i, and peers on port+${PEER_PORT_OFFSET}+i (default: ${DEFAULT_PORT})`,
      wholeNumber(1, 65_535),
    )
    .option(
      '--hosts <hosts>',
      "each replica's host, with commas, or one for all (default: loopback)",
      listOf(parseHost),
    )
    .addOption(
      new Option('--certificates <kind>', 'how a quorum signs; ed25519 unless given').choices(
        CERTIFICATE_KINDS,
      ),
    );
  return addTermFlags(command);
}

export function termsOf(flags: TermFlags): ClusterTerms {
  const limits = Object.fromEntries(LIMIT_NAMES.map((name) => [name, flags[name]]));
  const { format, strategy, sealing } = flags;
  if (format === 1 && leastFormatOf({ sealing, strategy: strategy ?? 'anchor' }) > 1)
    throw new UsageError('--format 1 has neither sealing nor the strategy anchor-high');
  return { format, strategy, sealing, application: flags.app, proposers: flags.proposers, limits };
}

/** Limits that leave no room for an envelope turn sealing off, which the user has not asked for. */
export function warnIfUnsealed(cluster: Cluster, { sealing, format }: TermFlags): void {
  if (sealing !== undefined || format === 1 || sealingOf(cluster) !== 'off') return;
  printWarning(
    'sealing is off in this cluster, because its largest request would not fit a command once sealed; with --sealing allowed, the limits that you have not chosen make room for it',
  );
}

export function planOf(flags: PlanFlags): ClusterPlan {
  const { hosts = [LOOPBACK], port = DEFAULT_PORT, replicas = Math.max(4, hosts.length) } = flags;
  if (hosts.length !== 1 && hosts.length !== replicas) {
    throw new UsageError(`--hosts names ${hosts.length} hosts, and there are ${replicas} replicas`);
  }
  const highestPort = 65_535 - PEER_PORT_OFFSET - (replicas - 1);
  if (port > highestPort)
    throw new UsageError(`--port: expected at most ${highestPort}, to leave room for the peer ports`);
  const addresses = Array.from({ length: replicas }, (_, replica) =>
    addressesAt(hosts[replica % hosts.length] ?? LOOPBACK, port + replica),
  );
  return { ...termsOf(flags), certificates: flags.certificates, addresses };
}
