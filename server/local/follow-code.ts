// Makes each change of a local cluster's application a new epoch. It holds every key, so it approves its own plans.
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fetchLinks } from '../../sdk/fetch-links.js';
import { placeOf } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { isSameCode } from '../node/applications.js';
import { KeptCode } from '../node/kept-code.js';
import { Keyring } from '../node/keyring.js';
import type { PlanFile } from '../node/plan-file.js';
import type { Settings } from '../node/settings.js';
import { CALL_TIMEOUT_MS, handOver, standingOf } from '../operator/epochs/call-members.js';
import { makePlan } from '../operator/epochs/make-plan.js';
import { saveCluster } from '../operator/epochs/save-cluster.js';
import { MAIN } from './replica-process.js';
import { CodeWatcher, type Reading } from './watch-code.js';

const LOAD_TIMEOUT_MS = 30_000;
/** A plan expires then too, so that one which was given up cannot take effect later. */
const SWITCH_TIMEOUT_MS = 30_000;
const POLL_MS = 100;

export interface LocalCluster {
  /** It is extended as epochs begin. */
  epochs: Epochs;
  clusterFile: string;
  replicas: { folder: string; settings: Settings }[];
}

export interface Listener {
  notice(line: string): void;
  warn(line: string): void;
}

interface Added {
  application: string;
  applicationHash: string;
  warning?: string;
}

/** In a process of its own, since code that is being written may hang, print, or leave timers behind. */
function addTo(folder: string, file: string, signal: AbortSignal): Promise<Added> {
  const options = { signal, timeout: LOAD_TIMEOUT_MS, maxBuffer: 2 ** 26 };
  return new Promise((resolve, reject) =>
    execFile(
      process.execPath,
      [MAIN, 'app', 'add', '--json', '--', folder, file],
      options,
      (error, out, err) => {
        const answer = /\{"application":.*/.exec(out.slice(out.lastIndexOf('{"application":')))?.[0];
        if (!error && answer) return resolve(JSON.parse(answer));
        const told = err.split('\n').findLast((line) => line.startsWith('error: '));
        reject(new PhalanxError('bad-application', told?.slice(7) ?? `${file}: does not finish loading`));
      },
    ),
  );
}

export class CodeFollower {
  private readonly watcher: CodeWatcher;
  private lastWarning: string | undefined;

  constructor(
    private readonly cluster: LocalCluster,
    private readonly file: string,
    private readonly listener: Listener,
    private readonly stop: AbortSignal,
  ) {
    this.watcher = new CodeWatcher(file);
  }

  /** Brings the cluster to the code as it is now. */
  async catchUp(): Promise<void> {
    await this.take(await this.watcher.read());
  }

  /** Does so after every change, until the cluster is stopped. */
  async follow(): Promise<void> {
    for (let next = await this.watcher.next(this.stop); next; next = await this.watcher.next(this.stop))
      await this.take(next);
  }

  private async take({ hash, fault }: Reading): Promise<void> {
    const { epochs, clusterFile, replicas } = this.cluster;
    try {
      if (fault) throw new Error(fault);
      await fetchLinks(epochs, CALL_TIMEOUT_MS);
      if (hash === epochs.newest.applicationHash) return;
      const { folder, settings } = replicas[0] as LocalCluster['replicas'][number];
      const { warning, application, applicationHash } = await addTo(folder, this.file, this.stop);
      if (isSameCode({ application, applicationHash }, epochs.newest)) return;
      const pack = new KeptCode(settings.database).read(applicationHash);
      for (const replica of replicas.slice(1)) new KeptCode(replica.settings.database).keep(pack);
      await this.switchTo({ application, applicationHash });
      saveCluster(clusterFile, epochs);
      if (warning && warning !== this.lastWarning) this.listener.warn(warning);
      this.lastWarning = warning;
      const { epoch, after } = epochs.newest;
      this.listener.notice(
        `The application has changed: epoch ${epoch} runs "${application}" (${applicationHash.slice(0, 8)}) from position ${after + 1}, with the state kept.`,
      );
    } catch (error) {
      if (this.stop.aborted) return;
      this.listener.warn(
        `${(error as Error).message}; epoch ${epochs.newest.epoch} goes on with the code it has`,
      );
    }
  }

  private plan(application: Added): PlanFile {
    const { epochs, replicas } = this.cluster;
    const plan = makePlan(epochs.copy(), { application, validHours: SWITCH_TIMEOUT_MS / 3_600_000 });
    const keys = replicas.flatMap(({ settings: { key } }) => (existsSync(key) ? new Keyring(key).keys : []));
    for (const key of keys) if (placeOf(epochs.newest, key.publicKey) >= 0) plan.approve(key);
    return plan;
  }

  /** Resolves once every replica that answers runs the code. */
  private async switchTo(code: Added): Promise<void> {
    const { epochs } = this.cluster;
    let plan: PlanFile | undefined;
    let isTaken = false;
    let refusal: string | undefined;
    for (const endMs = performance.now() + SWITCH_TIMEOUT_MS; performance.now() < endMs; ) {
      const { newest } = epochs;
      if (isSameCode(code, newest)) {
        const standings = await Promise.all(newest.replicas.map(standingOf));
        if (standings.every((standing) => !standing || standing.epoch === newest.epoch)) return;
      } else if (plan?.plan.previous !== newest.epochId || !isTaken) {
        // A plan from the last run may have come first.
        if (plan?.plan.previous !== newest.epochId) plan = this.plan(code);
        const { takers, refusals } = await handOver(plan, true);
        [isTaken, refusal] = [takers > 0, refusals[0]];
      }
      await sleep(POLL_MS, undefined, { signal: this.stop });
      await fetchLinks(epochs, CALL_TIMEOUT_MS);
    }
    if (isSameCode(code, epochs.newest)) return;
    throw new Error(
      `the changed application did not take effect within ${SWITCH_TIMEOUT_MS / 1000} s${refusal ? ` (${refusal})` : ''}. If a request hangs the old code, start afresh with --reset`,
    );
  }
}
