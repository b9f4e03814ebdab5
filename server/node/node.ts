// One running replica: its store, its loop, its links and its API.

import type { FastifyInstance } from 'fastify';
import type { Logger } from 'pino';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { createApi } from '../api/server.js';
import type { Instant } from '../context/context.js';
import { signingKey } from '../crypto/ed25519.js';
import { createScheme } from '../crypto/scheme.js';
import { describeThrown, reportStraysTo } from '../execution/containment.js';
import { DivergedError } from '../execution/divergence.js';
import { checkApplication, createRunner } from '../execution/load-application.js';
import { Mesh } from '../peers/mesh.js';
import type { Core } from '../replica/core.js';
import { Replica, type ReplicaOptions } from '../replica/replica.js';
import { ReplicaService } from '../replica/service.js';
import { explainStorageError } from '../storage/database.js';
import { refuseDiverged, setDispute } from '../storage/dispute.js';
import { hostAndPort, portOf } from './addresses.js';
import { beginRecovery, openStore, readMembership } from './identity.js';
import { LinkLog } from './link-log.js';
import { findApplication, startupWarnings } from './preflight.js';
import { reExecute } from './re-execute.js';
import type { Settings } from './settings.js';

export type CreateCore = (options: ReplicaOptions, now: Instant) => Core;

export interface NodeOptions {
  settings: Settings;
  logger: Logger;
  /** The database was lost, or is an old copy. */
  recover?: boolean;
  /** Computes the results of the stored order again before it starts. */
  reExecute?: boolean;
  droppedLogLines?: () => number;
  /** In place of the honest replica: a faulty wrapper, or a baseline to measure against. */
  createCore?: CreateCore;
}

export interface RunningNode {
  service: ReplicaService;
  mesh: Mesh;
  api: FastifyInstance;
  /** Resolves with the cause if the replica stops by itself. It must still be closed. */
  failure: Promise<unknown>;
  /** Answers the clients that wait, for up to `api.drainMs`, and then lets go of everything. */
  close(): Promise<void>;
}

const LISTEN_FAULTS: Record<string, string> = {
  EADDRINUSE: 'the port is in use',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'this user may not open that port',
  ENOTFOUND: 'the name is not known',
  EAI_AGAIN: 'the name could not be looked up',
};

async function listen(
  section: 'api' | 'peers',
  host: string,
  port: number,
  open: (host: string, port: number) => Promise<unknown>,
): Promise<string> {
  const address = hostAndPort(host, port);
  try {
    await open(host, port);
    return address;
  } catch (cause) {
    const { code = '' } = cause as NodeJS.ErrnoException;
    if (!LISTEN_FAULTS[code]) throw cause;
    const message = `cannot listen for ${section === 'api' ? 'clients' : 'peers'} on ${address}: ${LISTEN_FAULTS[code]}`;
    throw code === 'EADDRINUSE'
      ? new PhalanxError('port-in-use', message, {
          remedy: 'Stop what uses it, or choose another port.',
          cause,
        })
      : new PhalanxError('cannot-listen', message, {
          remedy: `Check ${section}.host and ${section}.port.`,
          cause,
        });
  }
}

export async function startNode(options: NodeOptions): Promise<RunningNode> {
  const { settings, createCore = (replicaOptions, now) => new Replica(replicaOptions, now) } = options;
  const membership = readMembership(settings);
  const { cluster, self, member, secret } = membership;
  const logger = options.logger.child({ replica: self });
  reportStraysTo((err) =>
    logger.warn({ err }, 'the application threw outside a request, which changes no result'),
  );
  const application = await findApplication(settings, cluster);
  checkApplication(application, cluster);
  for (const warning of startupWarnings(settings, member)) logger.warn(warning);
  const key = signingKey(secret.seed);
  const certificates = createScheme(cluster, self, key, secret.thresholdShare);

  const store = openStore(settings.database, membership);
  const undo: (() => unknown)[] = [() => store.close()];
  let closing: Promise<void> | undefined;
  const unwind = async (): Promise<void> => {
    for (const step of undo.reverse()) await step();
  };
  try {
    const runner = createRunner(application, store.applicationState, (thrown, position) =>
      logger.warn(
        { err: describeThrown(thrown), position },
        'the application threw, so the request is refused',
      ),
    );
    if (options.reExecute) {
      const changedFrom = reExecute(store, { cluster, self, key }, runner);
      logger.warn(
        `ran the history again: ${changedFrom ? `results changed from position ${changedFrom}` : 'no result changed'}`,
      );
    }
    refuseDiverged(store.meta);
    store.bodies.checkPending();
    store.integrity.onDamage = ({ message, remedy }) => logger.error(`${message}. ${remedy}`);
    if (options.recover) beginRecovery(store);
    const replicaOptions = { cluster, self, key, certificates, tuning: settings.tuning, store, runner };
    const service: ReplicaService = new ReplicaService({
      cluster,
      self,
      store,
      createCore: (now) => createCore(replicaOptions, now),
      send: (to, messages) => mesh.send(to, messages),
    });
    undo.push(() => service.stop());
    const failure = new Promise<unknown>((resolve) => service.once('failed', resolve));
    service.once('failed', (error) => {
      if (!(error instanceof DivergedError)) return;
      try {
        // The turn that stopped the replica is half done.
        store.rollBack();
        setDispute(store.meta, error.dispute);
      } catch (err) {
        logger.error({ err }, 'the divergence could not be recorded in the database');
      }
    });
    service.on('notice', ({ level, message }) => logger[level](message));

    const linkLog = new LinkLog(logger);
    undo.push(() => linkLog.close());
    const mesh = new Mesh({
      cluster,
      self,
      seed: secret.seed,
      loop: service.loop,
      delayMs: settings.peers.delayMs,
      changed: (status) => linkLog.changed(status),
    });
    undo.push(() => mesh.close());
    const api = await createApi({
      service,
      key,
      settings: settings.api,
      logger,
      unconfirmedThrough: runner ? service.position : 0,
      droppedLogLines: options.droppedLogLines,
      links: () => mesh.status(),
      query: runner && ((request) => runner.query(request)),
    });
    undo.push(() => api.close());

    const { api: clients, peers } = settings;
    const apiAddress = await listen('api', clients.host, clients.port ?? portOf(member.api), (host, port) =>
      api.listen({ host, port }),
    );
    const peerAddress = await listen('peers', peers.host, peers.port ?? portOf(member.peer), (host, port) =>
      mesh.listen(host, port),
    );
    const { position, recovering } = service.core.status();
    logger.info(
      { cluster: cluster.id, api: apiAddress, peers: peerAddress, position, recovering },
      `replica ${self} is up at position ${position}${recovering ? ', and recovering' : ''}`,
    );
    return { service, mesh, api, failure, close: () => (closing ??= unwind()) };
  } catch (error) {
    await unwind();
    throw explainStorageError(error, settings.database);
  }
}
