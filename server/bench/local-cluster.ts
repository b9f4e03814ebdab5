// A cluster of real replica processes with the default settings, in a folder that the caller removes.
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, statSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import type { CertificateKind, Cluster } from '../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { ReplicaProcess } from '../local/replica-process.js';
import { LOOPBACK } from '../node/addresses.js';
import { DATABASE_FILE, replicaFolderIn } from '../node/folder.js';
import { createCluster } from '../operator/create-cluster.js';
import { Target } from './target.js';

export interface LocalPlan {
  replicas: number;
  certificates: CertificateKind;
  format?: Cluster['format'];
  application?: string;
  /** Plain HotStuff in place of Phalanx. */
  baseline: boolean;
  /** One-way delays, by sender and receiver. */
  delaysMs?: number[][];
}

/** Below the ports that systems give to outgoing connections, any of which could be taken before a replica listens. */
const [FIRST_PORT, PORT_COUNT] = [30_400, 2300];

async function isFree(port: number): Promise<boolean> {
  const server = createServer((socket) => socket.destroy());
  try {
    await once(server.listen(port, LOOPBACK), 'listening');
  } catch {
    return false;
  }
  await once(server.close(), 'close');
  return true;
}

async function freePorts(count: number): Promise<number[]> {
  const ports: number[] = [];
  const start = randomInt(PORT_COUNT);
  for (let tried = 0; tried < PORT_COUNT; tried++) {
    const port = FIRST_PORT + ((start + tried) % PORT_COUNT);
    if ((await isFree(port)) && ports.push(port) === count) return ports;
  }
  throw new PhalanxError(
    'port-in-use',
    `fewer than ${count} of the ${PORT_COUNT} ports from ${FIRST_PORT} are free`,
  );
}

export class LocalCluster extends Target {
  private readonly processes: ReplicaProcess[] = [];

  private readonly stopped = new WeakSet<ReplicaProcess>();

  /** A replica that ends by itself, as on a full disk, aborts `run`. */
  static async create(folder: string, plan: LocalPlan, run: AbortController): Promise<LocalCluster> {
    const ports = await freePorts(2 * plan.replicas);
    const addresses = ports.slice(plan.replicas).map((peerPort, replica) => ({
      api: `http://${LOOPBACK}:${ports[replica]}`,
      peer: `wss://${LOOPBACK}:${peerPort}`,
    }));
    const cluster = await createCluster(folder, {
      addresses,
      format: plan.format,
      application: plan.application,
      certificates: plan.certificates,
      settings: (replica) => ({ logLevel: 'error', peers: { delayMs: plan.delaysMs?.[replica] } }),
    });
    return new LocalCluster(cluster, folder, plan.baseline, run);
  }

  private constructor(
    cluster: Cluster,
    private readonly folder: string,
    private readonly baseline: boolean,
    private readonly run: AbortController,
  ) {
    super(cluster, run.signal);
  }

  /** `flags` are further ones of "phalanx start". */
  async start(replicas = this.running, flags: readonly string[] = []): Promise<void> {
    this.run.signal.throwIfAborted();
    const startOne = async (replica: number): Promise<void> => {
      const report = (line: string): void => console.error(`replica ${replica}: ${line}`);
      const args = [
        ...(this.baseline ? ['--baseline'] : []),
        ...flags,
        '--',
        replicaFolderIn(this.folder, replica),
      ];
      const child = new ReplicaProcess(args, { logged: ({ msg }) => report(msg), printed: report });
      this.processes[replica] = child;
      if (!(await child.started))
        throw new PhalanxError('replica-failed', `replica ${replica} did not start`);
      void child.ended.then((status) => {
        if (this.stopped.has(child)) return;
        this.run.abort(
          new PhalanxError('replica-failed', `replica ${replica} ended during the run (${status})`),
        );
      });
    };
    await Promise.all(replicas.map(startOne));
    await this.ready(replicas);
  }

  async stop(replicas = [...this.processes.keys()]): Promise<void> {
    const children = replicas.flatMap((replica) => this.processes[replica] ?? []);
    for (const child of children) this.stopped.add(child);
    await Promise.all(children.map((child) => child.stop()));
  }

  /** From starting the process to its being ready to order. */
  async restartMs(replica: number): Promise<number> {
    await this.stop([replica]);
    const startMs = performance.now();
    await this.start([replica]);
    return Math.round(performance.now() - startMs);
  }

  /** The database, with its write-ahead log. */
  diskBytes(replica: number): number {
    const folder = replicaFolderIn(this.folder, replica);
    const files = readdirSync(folder).filter((name) => name.startsWith(DATABASE_FILE));
    return files.reduce((sum, name) => sum + statSync(join(folder, name)).size, 0);
  }
}
