// Makes cluster files: from members' public keys, or together with every replica's folder.

import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Hex } from '../../sdk/protocol/bytes.js';
import {
  type CertificateKind,
  type Cluster,
  clusterId,
  DEFAULT_LIMITS,
  fitsSealed,
  type Limits,
  leastFormatOf,
  MAX_COMMAND_BYTES,
  type Member,
  parseCluster,
  type Sealing,
  type Strategy,
  sealingOf,
} from '../../sdk/protocol/cluster.js';
import { COMMAND_HEADER_BYTES } from '../../sdk/protocol/command.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { listBytes, sealedCommandBytes } from '../../sdk/protocol/sealing/envelope.js';
import { dealThresholdKeys } from '../crypto/scheme.js';
import { applicationTerms, DEFAULT_APPLICATION, isApplicationFile } from '../execution/load-application.js';
import { type Addresses, hostOf } from '../node/addresses.js';
import { PRIVATE_FILE, PRIVATE_FOLDER, PUBLIC_FILE } from '../node/files.js';
import { CLUSTER_FILE, clusterFileIn, KEY_FILE, replicaFolderIn, SETTINGS_FILE } from '../node/folder.js';
import { generateKey, type SecretKey } from '../node/keys.js';
import type { SettingsInput } from '../node/settings.js';
import { createTogether, type NewFiles } from './new-files.js';

/** What the members must agree on. All of it goes into the cluster id. */
export interface ClusterTerms {
  /** With 1, the other terms default to those that the first release knows. */
  format?: Cluster['format'];
  strategy?: Strategy;
  sealing?: Sealing;
  /** A built-in application's name, or a file. */
  application?: string;
  limits?: Partial<Limits>;
  proposers?: Hex[];
}

export interface ClusterPlan extends ClusterTerms {
  /** One for each replica. */
  addresses: Addresses[];
  certificates?: CertificateKind;
  /** Written into the settings file of each replica. */
  settings?: (replica: number) => SettingsInput;
}

/** A limit that was not chosen gives way to those that were. */
function completeLimits(chosen: Partial<Limits> = {}): Limits {
  const overhead = COMMAND_HEADER_BYTES + 4;
  const roomy = Math.max(DEFAULT_LIMITS.commandBytes, (chosen.requestBytes ?? 0) + overhead);
  const commandBytes = chosen.commandBytes ?? Math.min(roomy, chosen.backlogBytes ?? roomy);
  return {
    requestBytes: chosen.requestBytes ?? Math.min(DEFAULT_LIMITS.requestBytes, commandBytes - overhead),
    commandBytes,
    requestsPerCommand: chosen.requestsPerCommand ?? DEFAULT_LIMITS.requestsPerCommand,
    backlogCommands: chosen.backlogCommands ?? DEFAULT_LIMITS.backlogCommands,
    backlogBytes: chosen.backlogBytes ?? DEFAULT_LIMITS.backlogBytes,
  };
}

/** Where sealing was asked for, the limit that was not chosen also makes room for an envelope. */
function withRoomToSeal(replicas: number, chosen: Partial<Limits> = {}): Limits {
  const limits = completeLimits(chosen);
  if (chosen.requestBytes === undefined) {
    while (!fitsSealed(replicas, limits) && limits.requestBytes > 256)
      limits.requestBytes -= Math.ceil(limits.requestBytes / 16);
  } else if (chosen.commandBytes === undefined) {
    const needed = sealedCommandBytes(listBytes(1, limits.requestBytes), replicas, limits);
    if (needed <= Math.min(MAX_COMMAND_BYTES, limits.backlogBytes))
      limits.commandBytes = Math.max(limits.commandBytes, needed);
  }
  return limits;
}

/** With a group key, the cluster has threshold certificates. */
export async function formCluster(replicas: Member[], terms: ClusterTerms, groupKey?: Hex): Promise<Cluster> {
  const code = await applicationTerms(terms.application ?? DEFAULT_APPLICATION);
  const limits =
    sealingOf(terms) === 'off' ? completeLimits(terms.limits) : withRoomToSeal(replicas.length, terms.limits);
  const isFirstFormat = terms.format === 1;
  const strategy = terms.strategy ?? (isFirstFormat ? 'anchor' : 'anchor-high');
  // Limits that leave no room for sealing were valid before there was any, and stay so.
  const sealing =
    terms.sealing ?? (isFirstFormat || !fitsSealed(replicas.length, limits) ? 'off' : 'allowed');
  const applicationHash = isFirstFormat ? undefined : code.applicationHash;
  const format = terms.format ?? leastFormatOf({ strategy, sealing, applicationHash });
  const content: Omit<Cluster, 'id'> = {
    format,
    nonce: randomBytes(32).toString('hex'),
    strategy,
    certificates: groupKey ? 'bls-threshold' : 'ed25519',
    groupKey,
    application: code.application,
    applicationHash,
    sealing: format === 1 && sealing === 'off' ? undefined : sealing,
    limits,
    proposers: terms.proposers && [...new Set(terms.proposers)],
    replicas,
  };
  return parseCluster(JSON.stringify({ id: clusterId(content), ...content }), 'the new cluster');
}

export function createReplicaFolder(
  files: NewFiles,
  folder: string,
  key: SecretKey,
  settings: SettingsInput,
): void {
  files.folder(folder, PRIVATE_FOLDER);
  files.key(join(folder, KEY_FILE), key);
  files.json(join(folder, SETTINGS_FILE), settings, PRIVATE_FILE);
}

/** Writes cluster.json and every replica's folder, so whoever runs it sees all the keys. */
export async function createCluster(
  directory: string,
  plan: ClusterPlan,
  announce?: (cluster: Cluster) => void,
): Promise<Cluster> {
  const { addresses, application } = plan;
  const paths = [
    clusterFileIn(directory),
    ...addresses.map((_, replica) => replicaFolderIn(directory, replica)),
  ];
  const taken = paths.find((path) => existsSync(path));
  if (taken) {
    throw new PhalanxError('cluster-exists', `${taken} exists already`, {
      remedy: 'Choose another folder with --dir. Deleting this one loses its keys and its history.',
    });
  }
  const dealt = plan.certificates === 'bls-threshold' ? dealThresholdKeys(addresses.length) : undefined;
  const seats = addresses.map((address, replica) => {
    const share = dealt?.shares[replica];
    const key = { ...generateKey(), thresholdShare: share?.secret };
    return { key, member: { key: key.publicKey, shareKey: share?.shareKey, ...address } };
  });
  const cluster = await formCluster(
    seats.map(({ member }) => member),
    plan,
    dealt?.groupKey,
  );
  const write = (files: NewFiles): void => {
    for (const [replica, { key, member }] of seats.entries()) {
      const extra = plan.settings?.(replica);
      createReplicaFolder(files, replicaFolderIn(directory, replica), key, {
        cluster: `../${CLUSTER_FILE}`,
        application: application && isApplicationFile(application) ? resolve(application) : undefined,
        ...extra,
        api: { host: hostOf(member.api), ...extra?.api },
        peers: { host: hostOf(member.peer), ...extra?.peers },
      });
    }
    // Last, so that a cluster file always has its replicas beside it.
    files.json(clusterFileIn(directory), cluster, PUBLIC_FILE);
  };
  await createTogether(write, () => announce?.(cluster));
  return cluster;
}
