// One running replica: its store, its loop, its links and its API.

import type { FastifyInstance } from 'fastify';
import type { Logger } from 'pino';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { createApi } from '../api/server.js';
import { isRetiredKey } from '../epochs/circle.js';
import { seatIn } from '../epochs/equipment.js';
import type { CreateCore } from '../epochs/succession.js';
import { describeThrown, reportStraysTo } from '../execution/containment.js';
import { Mesh } from '../peers/mesh.js';
import { ReplicaService } from '../service/service.js';
import { mayForgoHistory } from '../snapshots/ports.js';
import { explainStorageError } from '../storage/database.js';
import { isDispute, markDisputed, refuseDisputed } from '../storage/dispute.js';
import { hostAndPort, portOf } from './addresses.js';
import { Applications, type CodeOptions } from './applications.js';
import { NodeEquipment } from './equipment.js';
import { beginRecovery, memberIn, openStore, readMembership } from './identity.js';
import { findLinks } from './link-finder.js';
import { LinkLog } from './link-log.js';
import { startupWarnings } from './preflight.js';
import { describeReExecution, reExecute } from './re-execute.js';
import type { Settings } from './settings.js';

export type { CreateCore };

/** How often a replica that lacks something for an epoch or a plan looks for it. */
const REFRESH_MS = 500;

export interface NodeOptions {
  settings: Settings;
  logger: Logger;
  /** The database was lost, or is an old copy. */
  recover?: boolean;
  /** What the peers know. A lost disk has lost its links too, and they say which code is needed. */
  learnt?: Epochs;
  /** Computes the results of the stored order again before it starts. */
  reExecute?: boolean;
  code?: CodeOptions;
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
  /** Resolves once it has left the cluster, and nobody needs it. It must still be closed. */
  retirement: Promise<void>;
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

/** Looks for keys and code while a later epoch or a plan may need them. Returns the function that stops it. */
function keepEquipped(service: ReplicaService, equipment: NodeEquipment, logger: Logger): () => void {
  let lastFault = '';
  let isBusy = false;
  const refresh = async (): Promise<void> => {
    const planned = service.core.plans.all.map(({ plan }) => plan.terms);
    const wanted = [...service.epochs.all.slice(service.cluster.epoch + 1), ...planned];
    if (wanted.length === 0 || isBusy) return;
    isBusy = true;
    await equipment.refresh(wanted).catch(({ message }: Error) => {
      if (message !== lastFault) logger.warn(message);
      lastFault = message;
    });
    isBusy = false;
  };
  const timer = setInterval(refresh, REFRESH_MS);
  service.on('epochs', refresh);
  return () => clearInterval(timer);
}

function catchUp(epochs: Epochs, learnt: Epochs): void {
  for (const { epoch } of learnt.all.slice(epochs.newest.epoch + 1)) {
    const link = learnt.linkTo(epoch);
    if (link) epochs.extend(link);
  }
}

export async function startNode(options: NodeOptions): Promise<RunningNode> {
  const { settings, createCore } = options;
  const membership = readMembership(settings);
  const { epochs, keyring } = membership;
  const store = openStore(settings.database, membership);
  const undo: (() => unknown)[] = [() => store.close()];
  let closing: Promise<void> | undefined;
  const unwind = async (): Promise<void> => {
    for (const step of undo.reverse()) await step();
  };
  try {
    const isEmpty = store.commitments.tip().position === 0;
    if (isEmpty && options.learnt) catchUp(epochs, options.learnt);
    const member = memberIn(membership, settings);
    const number = epochs.numberOf(member.key);
    const logger = options.logger.child({ replica: number });
    reportStraysTo((err) =>
      logger.warn({ err }, 'the application threw outside a request, which changes no result'),
    );
    const current = epochs.get(store.epoch) ?? epochs.newest;
    const known = [...epochs.all, ...(membership.joining ? [membership.joining.plan.terms] : [])];
    // A replica that has yet to replay is patched for today's epoch, not for the first.
    const patched = options.recover || isEmpty ? epochs.newest : current;
    const joinable = mayForgoHistory(settings.retention, store) ? epochs.newest : current;
    const applications = await Applications.load(
      settings,
      { current, joinable, patched, known },
      options.code ?? {},
      logger,
    );
    for (const warning of startupWarnings(settings, member)) logger.warn(warning);
    const equipment = new NodeEquipment(keyring, applications, store.applicationState, (thrown, position) =>
      logger.warn(
        { err: describeThrown(thrown), position },
        'the application threw, so the request is refused',
      ),
    );
    // Or it would take a snapshot for want of code that it has not looked for yet.
    await equipment.refresh(epochs.all.slice(current.epoch + 1));
    const toRun = equipment.lacks(current, seatIn(current, equipment)) ? joinable : current;
    equipment.certificatesOf(toRun, seatIn(toRun, equipment));
    if (options.reExecute) {
      await equipment.refresh(epochs.all);
      logger.warn(describeReExecution(reExecute(store, epochs, equipment)));
    }
    refuseDisputed(store.meta);
    store.bodies.checkPending();
    store.integrity.onDamage = ({ message, remedy }) => logger.error(`${message}. ${remedy}`);
    if (options.recover) beginRecovery(store);
    const service: ReplicaService = new ReplicaService({
      epochs,
      store,
      equipment,
      tuning: settings.tuning,
      retention: settings.retention,
      createCore,
      send: (to, messages) => mesh.send(to, messages),
    });
    undo.push(() => service.stop());
    const failure = new Promise<unknown>((resolve) => service.once('failed', resolve));
    service.once('failed', (error) => {
      if (!isDispute(error)) return;
      try {
        // The turn that stopped the replica is half done.
        store.rollBack();
        markDisputed(store.meta, error);
      } catch (err) {
        logger.error({ err }, 'the divergence could not be recorded in the database');
      }
    });
    service.on('notice', ({ level, message }) => logger[level](message));

    const linkLog = new LinkLog(logger, epochs);
    undo.push(() => linkLog.close());
    const mesh = new Mesh({
      cluster: epochs.first,
      seed: keyring.seedOf(service.key),
      loop: service.loop,
      delayMs: settings.peers.delayMs,
      isRetired: (key) => isRetiredKey(epochs, key),
      changed: (status) => linkLog.changed(status),
    });
    undo.push(() => mesh.close());
    const retirement = new Promise<void>((resolve) =>
      service.on('epochs', (event) => {
        if (event.kind === 'peers') mesh.linkTo(event.peers, keyring.seedOf(event.key));
        if (event.kind === 'retired') resolve();
      }),
    );
    undo.push(keepEquipped(service, equipment, logger), findLinks(service, mesh));
    const api = await createApi({
      service,
      settings: settings.api,
      logger,
      unconfirmedThrough: equipment.runner ? service.position : 0,
      droppedLogLines: options.droppedLogLines,
      links: () => mesh.status(),
      runner: () => equipment.runner,
      code: () => applications.status(service.cluster),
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
      {
        cluster: current.id,
        epoch: current.epoch,
        api: apiAddress,
        peers: peerAddress,
        position,
        recovering,
      },
      `${number === undefined ? 'the newcomer' : `replica ${number}`} is up at position ${position}${recovering ? ', and recovering' : ''}`,
    );
    return { service, mesh, api, failure, retirement, close: () => (closing ??= unwind()) };
  } catch (error) {
    await unwind();
    throw explainStorageError(error, settings.database);
  }
}
