// Which code a replica runs in each epoch. It has the file that its settings name, and the versions that it keeps.
import { rmSync } from 'node:fs';
import type { Logger } from 'pino';
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Terms } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { Application } from '../execution/application.js';
import type { Pack } from '../execution/code/code.js';
import {
  type ApplicationTerms,
  builtIn,
  checkApplication,
  isApplicationFile,
  loadCode,
  loadVersion,
  readApplicationCode,
  type Version,
} from '../execution/load-application.js';
import { KeptCode, patchName, UNHASHED } from './kept-code.js';
import type { Settings } from './settings.js';

export interface CodeOptions {
  /** The application's file was typed for this start, so no kept version may quietly stand in for it. */
  isNamedNow?: boolean;
  /** A file to run in place of the code that the terms name. */
  patch?: string;
  /** `dev` watches the file, and tells the user of its changes itself. */
  isWatched?: boolean;
}

export interface Situation {
  /** The epoch in which the replica resumes. */
  current: Epoch;
  /** The newest, if the replica may get there by a snapshot, for which that epoch's code is enough. Else `current`. */
  joinable: Epoch;
  /** The epoch whose code a patch replaces. */
  patched: Epoch;
  /** The terms of every epoch and plan that it knows of. */
  known: readonly Terms[];
}

export const isSameCode = (a: ApplicationTerms, b: ApplicationTerms): boolean =>
  a.application === b.application && a.applicationHash === b.applicationHash;

const isEpoch = (terms: Terms): terms is Epoch => 'epochId' in terms;

/** The first of the unbroken run of epochs that name this code. */
function runOf(epoch: Epoch): Hex {
  let first = epoch;
  while (first.previous && isSameCode(first.previous, epoch)) first = first.previous;
  return first.epochId;
}

/** The name of the kept version that runs under these terms. */
export function keptNameFor(kept: KeptCode, terms: Terms): string {
  const patch = isEpoch(terms) && patchName(runOf(terms));
  return patch && kept.has(patch) ? patch : (terms.applicationHash ?? UNHASHED);
}

export const describeCode = ({ application, applicationHash }: ApplicationTerms): string =>
  `"${application}"${applicationHash ? ` with the hash ${applicationHash}` : ''}`;

const UPGRADE_REMEDY =
  'To change the code, give it to each replica with "phalanx app add", and make a plan with "phalanx epoch plan --app". ' +
  'Only to mend a cluster that has stopped, start with --patched-application.';

export class Applications {
  private readonly kept: KeptCode;
  /** By kept name. */
  private readonly loaded = new Map<string, Version>();
  /** A version that did not load is tried again only once its file has changed. */
  private readonly faults = new Map<string, { stamp: string; message: string }>();
  private patch: { run: Hex; version: Version } | undefined;
  private readonly known: readonly Terms[];

  /** Throws unless there is code for the current epoch or the joinable one. The caller holds the database's lock. */
  static async load(
    settings: Settings,
    situation: Situation,
    options: CodeOptions,
    logger: Pick<Logger, 'info' | 'warn'>,
  ): Promise<Applications> {
    const applications = new Applications(settings, situation, options, logger);
    await applications.open(settings.application, situation);
    return applications;
  }

  private constructor(
    settings: Settings,
    { known }: Situation,
    private readonly options: CodeOptions,
    private readonly logger: Pick<Logger, 'info' | 'warn'>,
  ) {
    this.kept = new KeptCode(settings.database);
    this.known = known;
  }

  /** Looks for code that has been given since, for these terms of later epochs and of plans. */
  async refresh(wanted: readonly Terms[]): Promise<void> {
    for (const terms of wanted) {
      if (this.versionFor(terms)) continue;
      if (!terms.applicationHash && !this.kept.has(UNHASHED)) this.adoptUnhashed(terms, wanted);
      const name = keptNameFor(this.kept, terms);
      const stamp = this.kept.stampOf(name);
      if (stamp === undefined || this.loaded.has(name) || this.faults.get(name)?.stamp === stamp) continue;
      try {
        const pack = this.kept.read(name);
        if (name === terms.applicationHash && pack.hash !== name)
          throw new Error(`${this.kept.pathOf(name)} holds the version ${pack.hash}`);
        this.loaded.set(name, await loadCode(pack, this.kept.workFolder));
        this.faults.delete(name);
      } catch (error) {
        this.faults.set(name, { stamp, message: (error as Error).message });
      }
    }
  }

  /** Says what is missing to run under these terms. */
  lacks(terms: Terms): string | undefined {
    if (this.versionFor(terms)) return undefined;
    const fault = this.faults.get(keptNameFor(this.kept, terms));
    return `it lacks the application ${describeCode(terms)}${fault ? `: ${fault.message}` : ''}`;
  }

  /** Only for terms that lack nothing. */
  of(terms: Terms): Application {
    return (this.versionFor(terms) as Version).application;
  }

  /** Call as an epoch begins. A patch is kept once it is history, since a replay will need it. */
  enter({ previous, ...terms }: Epoch): void {
    const { run, version } = this.patch ?? {};
    if (previous && version?.pack && runOf(previous) === run && !isSameCode(previous, terms))
      this.kept.keep(version.pack, patchName(run));
  }

  status(terms: Terms): { applicationHash?: Hex; patched: boolean } {
    const version = this.versionFor(terms);
    const applicationHash = version?.pack?.hash;
    const isOwn = !terms.applicationHash && version !== this.patch?.version;
    return {
      applicationHash,
      patched: version !== undefined && !isOwn && applicationHash !== terms.applicationHash,
    };
  }

  private versionFor(terms: Terms): Version | undefined {
    const application = terms.applicationHash ? undefined : builtIn(terms.application);
    if (application) return { application };
    const { patch } = this;
    if (patch && isEpoch(terms) && runOf(terms) === patch.run) return patch.version;
    const version = this.loaded.get(keptNameFor(this.kept, terms));
    return version?.application.name === terms.application ? version : undefined;
  }

  private async open(given: string | undefined, { current, joinable, patched }: Situation): Promise<void> {
    const { kept, options } = this;
    rmSync(kept.workFolder, { recursive: true, force: true });
    if (options.patch) await this.takePatch(options.patch, patched);
    if (given !== undefined) {
      const isAtHand = (epoch: Epoch) => builtIn(epoch.application) || kept.has(keptNameFor(kept, epoch));
      const canDoWithout = this.patch || [current, joinable].some(isAtHand);
      await this.takeGiven(given, current).catch((error: Error) => {
        if (options.isNamedNow || !(error instanceof PhalanxError)) throw error;
        if (!canDoWithout)
          throw new PhalanxError(error.code, error.message, {
            remedy: `${error.remedy ?? ''}${this.absent()}`.trim(),
            cause: error,
          });
        this.tell(`${error.message}; this replica runs the code that it has kept`);
      });
    }
    await this.refresh([current]);
    if (!this.versionFor(current)) await this.refresh([joinable]);
    const version = this.versionFor(current) ?? this.versionFor(joinable);
    if (!version) throw this.missing(current, joinable);
    if (version.warning) this.tell(version.warning);
  }

  private async takePatch(file: string, epoch: Epoch): Promise<void> {
    const version = await loadVersion(file, this.kept.workFolder);
    checkApplication(version.application, epoch);
    this.patch = { run: runOf(epoch), version };
    if (version.pack)
      this.logger.warn(
        `patched: in epoch ${epoch.epoch} it runs code with the hash ${version.pack.hash}, in place of ${describeCode(epoch)}`,
      );
  }

  /** Keeps the code that the settings name if some terms call for it, and throws if none do. */
  private async takeGiven(given: string, current: Epoch): Promise<void> {
    const { kept, known } = this;
    const isFile = isApplicationFile(given);
    const code = isFile ? await readApplicationCode(given) : undefined;
    const isNamed = code !== undefined && known.some(({ applicationHash }) => applicationHash === code.hash);
    const running = kept.find(keptNameFor(kept, current));
    // A next version, or an old one, must not slip into an epoch whose terms name no hash.
    if (code && running && kept.find(code.hash)) {
      if (running.hash !== code.hash)
        this.logger.info(`${given} has the hash ${code.hash}, and this epoch's code has ${running.hash}`);
      return;
    }
    // Code that no terms call for is not even loaded.
    if (code && !isNamed && current.applicationHash && code.hash !== kept.find(UNHASHED)?.hash) {
      throw new PhalanxError(
        'wrong-application',
        `the cluster runs the application ${describeCode(current)}, and ${given} has the hash ${code.hash}`,
        { remedy: UPGRADE_REMEDY },
      );
    }
    const version: Version = await (code ? loadCode(code, kept.workFolder) : loadVersion(given));
    const { application, pack } = version;
    if (pack && isNamed) {
      kept.keep(pack);
      this.loaded.set(pack.hash, version);
    }
    if (pack && !current.applicationHash && application.name === current.application)
      this.takeUnhashed({ ...version, pack }, current, isNamed);
    else if (
      !isNamed &&
      !known.some((terms) => !terms.applicationHash && terms.application === application.name)
    )
      checkApplication(application, current);
  }

  /** For terms that name no hash. Code that later terms name need not be what ran before them, so it comes last. */
  private takeUnhashed(version: Version & { pack: Pack }, current: Epoch, isNamed: boolean): void {
    const { kept } = this;
    const { pack } = version;
    if (isNamed && !kept.has(UNHASHED)) this.adoptUnhashed(current, []);
    if (isNamed && (kept.has(UNHASHED) || !this.options.isNamedNow)) return;
    const last = kept.find(UNHASHED);
    if (last && last.hash !== pack.hash) {
      this.logger.warn(
        `the application's code has changed: its hash was ${last.hash}, and is ${pack.hash}. The cluster's terms name no hash, so see that every replica runs the same code`,
      );
    }
    kept.keep(pack, UNHASHED);
    this.loaded.set(UNHASHED, version);
  }

  /** For a newcomer to a cluster that began without a hash: the one version that it was given and no terms name. */
  private adoptUnhashed({ application }: Terms, wanted: readonly Terms[]): void {
    const named = new Set([...this.known, ...wanted].map(({ applicationHash }) => applicationHash));
    const packs = this.kept
      .hashes()
      .flatMap((hash) => (named.has(hash) ? [] : (this.kept.find(hash) ?? [])))
      .filter(({ name }) => name === application);
    if (packs.length === 1) this.kept.keep(packs[0] as Pack, UNHASHED);
  }

  /** A sentence to end a remedy with, so that a newcomer need not find the versions out one by one. */
  private absent(): string {
    const hashes = new Set(
      this.known.flatMap(({ applicationHash: hash }) => (hash && !this.kept.has(hash) ? hash : [])),
    );
    return hashes.size > 0
      ? ` The versions that this replica lacks have the hashes ${[...hashes].join(', ')}.`
      : '';
  }

  private missing(current: Epoch, joinable: Epoch): PhalanxError {
    const enough = isSameCode(current, joinable)
      ? ''
      : ` To join by a snapshot, it needs only ${describeCode(joinable)}.`;
    const fault = this.faults.get(keptNameFor(this.kept, current));
    return new PhalanxError(
      'wrong-application',
      fault
        ? `cannot run epoch ${current.epoch}: ${this.lacks(current)}`
        : `the cluster runs the application "${current.application}", which is not built in`,
      {
        remedy: `Name its file with --app, or as "application" in settings.json, or give it with "phalanx app add".${this.absent()}${enough}`,
      },
    );
  }

  private tell(message: string): void {
    this.logger[this.options.isWatched ? 'info' : 'warn'](message);
  }
}
