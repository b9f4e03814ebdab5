// The cluster file: who the replicas are, and everything that they must agree on.
import { ed25519 } from '@noble/curves/ed25519.js';
import * as z from 'zod/mini';
import { type Hex, sha256, utf8 } from './bytes.js';
import { Writer } from './codec.js';
import { choiceField, hexField, integerField, parseDocument } from './documents.js';
import { FormatError } from './errors.js';
import { listBytes, sealedCommandBytes } from './sealing/envelope.js';

export const STRATEGIES = ['anchor', 'anchor-set', 'timestamp', 'anchor-high'] as const;
export type Strategy = (typeof STRATEGIES)[number];

export const SEALING_MODES = ['off', 'allowed', 'required'] as const;
export type Sealing = (typeof SEALING_MODES)[number];

export const CERTIFICATE_KINDS = ['ed25519', 'bls-threshold'] as const;
export type CertificateKind = (typeof CERTIFICATE_KINDS)[number];

export const MAX_REPLICAS = 100;
const MIB = 2 ** 20;
/** No cluster may allow more, so that one command always fits a frame between replicas. */
export const MAX_COMMAND_BYTES = 8 * MIB;

export interface Limits {
  requestBytes: number;
  /** The size of a whole encoded command. */
  commandBytes: number;
  requestsPerCommand: number;
  /** Pending commands that one replica may have introduced itself. */
  backlogCommands: number;
  backlogBytes: number;
}

export const DEFAULT_LIMITS: Limits = {
  requestBytes: MIB,
  commandBytes: 4 * MIB,
  requestsPerCommand: 4096,
  backlogCommands: 4096,
  backlogBytes: 64 * MIB,
};

export interface Member {
  /** A label for people. Like the addresses, it is not part of the cluster id. */
  name?: string;
  /** Ed25519 public key. */
  key: Hex;
  /** The public key of this member's BLS share, with threshold certificates. */
  shareKey?: Hex;
  /** Base URL of the API, http or https. */
  api: string;
  /** wss URL of the peer port. */
  peer: string;
}

export interface Cluster {
  /** 2 if it has a term that format 1 lacks: sealing, the strategy `anchor-high`, or an application's hash. */
  format: 1 | 2;
  id: Hex;
  nonce: Hex;
  strategy: Strategy;
  certificates: CertificateKind;
  /** The BLS group key, with threshold certificates. */
  groupKey?: Hex;
  application: string;
  /** The hash of the application's code, with all that it imports. None for a built-in application. */
  applicationHash?: Hex;
  /** Whether commands may be sealed, or must be. Off if absent, as it always is in format 1. */
  sealing?: Sealing;
  limits: Limits;
  /** If present, only these keys may propose. */
  proposers?: Hex[];
  replicas: Member[];
}

/** The members, and all that they must agree on. An epoch can change any of it. */
export type Terms = Omit<Cluster, 'format' | 'id' | 'nonce'>;

/** f, the number of faulty replicas that n tolerate. */
export const faultsTolerated = (replicas: number): number => Math.floor((replicas - 1) / 3);

export const quorumSize = (replicas: number): number => replicas - faultsTolerated(replicas);

export const sealingOf = (cluster: Pick<Cluster, 'sealing'>): Sealing => cluster.sealing ?? 'off';

export const leastFormatOf = (
  terms: Pick<Cluster, 'sealing' | 'strategy' | 'applicationHash'>,
): Cluster['format'] =>
  sealingOf(terms) !== 'off' || terms.strategy === 'anchor-high' || terms.applicationHash ? 2 : 1;

/** Whether one largest request fits a command when it is sealed. */
export const fitsSealed = (replicas: number, limits: Limits): boolean =>
  sealedCommandBytes(listBytes(1, limits.requestBytes), replicas, limits) <= limits.commandBytes;

/** A check takes milliseconds, and each epoch names most keys again. */
const soundKeys = new Set<Hex>();

/** Refuses the keys on which Ed25519 libraries disagree: non-canonical, or outside the prime-order group. */
function isSoundKey(key: Hex): boolean {
  if (soundKeys.has(key)) return true;
  try {
    const point = ed25519.Point.fromHex(key, false);
    if (point.isSmallOrder() || !point.isTorsionFree()) return false;
    if (soundKeys.size >= 10 * MAX_REPLICAS) soundKeys.clear();
    soundKeys.add(key);
    return true;
  } catch {
    return false;
  }
}

function urlField(...protocols: string[]): z.ZodMiniString<string> {
  const error = `expected a URL that starts with ${protocols.map((name) => `${name}://`).join(' or ')}`;
  const fits = (text: string): boolean =>
    URL.canParse(text) && protocols.includes(new URL(text).protocol.slice(0, -1));
  return z.string({ error }).check(z.refine(fits, error));
}

/** An application's name. */
export const nameField = z
  .string()
  .check(
    z.regex(/^[\p{L}\p{N}][\p{L}\p{N} ._@-]{0,63}$/u, 'expected up to 64 letters, digits, spaces or ._@-'),
  );

/** Characters that move the cursor, reverse text or do not show. Some scripts need the two joiners. */
const HIDDEN = /(?![\u200c\u200d])[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/u;

const memberNameField = z.string().check(
  z.regex(/^(?=.*\S).{1,64}$/su, 'expected 1 to 64 characters, and not only spaces'),
  z.refine(
    (name) => !HIDDEN.test(name),
    'expected no control characters, direction marks or invisible characters',
  ),
);

export const memberSchema = z.strictObject({
  name: z.optional(memberNameField),
  key: hexField(32).check(z.refine(isSoundKey, 'expected an Ed25519 public key')),
  shareKey: z.optional(hexField(48)),
  api: urlField('http', 'https'),
  peer: urlField('wss'),
});

export const termsShape = {
  strategy: choiceField(STRATEGIES),
  certificates: choiceField(CERTIFICATE_KINDS),
  groupKey: z.optional(hexField(48)),
  application: nameField,
  applicationHash: z.optional(hexField(32)),
  sealing: z.optional(choiceField(SEALING_MODES)),
  limits: z.strictObject({
    requestBytes: integerField(1, MAX_COMMAND_BYTES),
    commandBytes: integerField(256, MAX_COMMAND_BYTES),
    requestsPerCommand: integerField(1, 65_536),
    backlogCommands: integerField(4, 65_536),
    backlogBytes: integerField(1024, 1024 * MIB),
  }),
  proposers: z.optional(z.array(hexField(32)).check(z.minLength(1, 'expected at least one key'))),
  replicas: z
    .array(memberSchema)
    .check(
      z.minLength(4, 'expected at least 4 replicas'),
      z.maxLength(MAX_REPLICAS, `expected at most ${MAX_REPLICAS} replicas`),
    ),
};

export const clusterSchema = z.strictObject({
  format: choiceField([1, 2], (input) =>
    typeof input === 'number'
      ? 'expected 1 or 2; a higher format needs a newer Phalanx'
      : 'expected the number 1 or 2',
  ),
  id: hexField(32),
  nonce: hexField(32),
  ...termsShape,
});

/** Names and addresses are left out, so they can change. */
export function writeTerms(writer: Writer, terms: Terms, version: Cluster['format'] = 2): Writer {
  const { limits } = terms;
  const hex = (out: Writer, value: Hex): Writer => out.hex(value);
  writer
    .list(terms.replicas, (out, member) => out.hex(member.key).optional(member.shareKey, hex))
    .text(terms.strategy)
    .text(terms.certificates)
    .optional(terms.groupKey, hex)
    .text(terms.application)
    .u32(limits.requestBytes)
    .u32(limits.commandBytes)
    .u32(limits.requestsPerCommand)
    .u32(limits.backlogCommands)
    .u32(limits.backlogBytes)
    .list([...new Set(terms.proposers)].sort(), hex);
  if (version === 1) return writer;
  // By name, and only if set, so that a later term changes no id that was made without it.
  const named: [name: string, value: string][] = [];
  if (terms.applicationHash) named.push(['applicationHash', terms.applicationHash]);
  if (sealingOf(terms) !== 'off') named.push(['sealing', sealingOf(terms)]);
  return writer.list(named, (out, [name, value]) => out.text(name).text(value));
}

/** The hash of all that the first replicas must share. */
export function clusterId(cluster: Omit<Cluster, 'id'>): Hex {
  // By the terms, so that a file of format 1 keeps its id when it is written as format 2.
  const version = leastFormatOf(cluster);
  const writer = new Writer().raw(utf8(`phalanx/cluster/v${version}`)).hex(cluster.nonce);
  return sha256(writeTerms(writer, cluster, version).finish());
}

/** Says why these terms cannot work together, if they cannot. */
export function faultOfTerms(cluster: Terms): string | undefined {
  const { replicas, limits } = cluster;
  const repeated = replicas.findIndex(({ key }, i) => replicas.findIndex((other) => other.key === key) < i);
  if (repeated >= 0) return `replicas[${repeated}].key: expected a key that no other replica has`;

  const threshold = cluster.certificates === 'bls-threshold';
  const expected = `expected ${threshold ? 'a key' : 'none'} with ${cluster.certificates} certificates`;
  if ((cluster.groupKey !== undefined) !== threshold) return `groupKey: ${expected}`;
  const odd = replicas.findIndex((member) => (member.shareKey !== undefined) !== threshold);
  if (odd >= 0) return `replicas[${odd}].shareKey: ${expected}`;

  if (limits.commandBytes < limits.requestBytes + 112) {
    return 'limits.commandBytes: expected at least requestBytes + 112, to fit one request with its signature';
  }
  if (limits.backlogBytes < limits.commandBytes) return 'limits.backlogBytes: expected at least commandBytes';
  if (sealingOf(cluster) !== 'off' && !fitsSealed(replicas.length, limits))
    return 'limits: with sealing, the largest request must fit a command once it is padded and sealed; raise commandBytes or requestsPerCommand, or lower requestBytes';
  return undefined;
}

function faultOfName(cluster: Cluster): string | undefined {
  if (cluster.format < leastFormatOf(cluster) || (cluster.format === 1 && cluster.sealing))
    return "format: expected 2, since format 1 has neither sealing nor the strategy anchor-high, nor an application's hash";
  const id = clusterId(cluster);
  if (cluster.id === id) return undefined;
  return `id: the contents hash to ${id}; only names and addresses may be edited`;
}

/** Checks a cluster file, given as bytes, text or parsed JSON. `source` names it in errors. */
export function parseCluster(content: unknown, source = 'cluster file'): Cluster {
  const cluster: Cluster = parseDocument(clusterSchema, content, source);
  const fault = faultOfTerms(cluster) ?? faultOfName(cluster);
  if (fault) throw new FormatError(`${source}: ${fault}`);
  return cluster;
}
