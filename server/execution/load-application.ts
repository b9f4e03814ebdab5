// Finds the application that `--app` names, and fits it to a replica.

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { isAsyncFunction } from 'node:util/types';
import { nameField, type Terms } from '../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { Application } from './application.js';
import { type Code, type Pack, parsePack } from './code/code.js';
import { contain, describeThrown, importContained } from './containment.js';
import { keyValueStore } from './key-value.js';
import { ApplicationRunner, type ExceptionListener } from './runner.js';
import type { StateStore } from './state.js';

export type ApplicationTerms = Pick<Terms, 'application' | 'applicationHash'>;

/** One version of an application, ready to run. */
export interface Version {
  application: Application;
  /** None for a built-in application. */
  pack?: Pack;
  /** Says that it may use files which the hash does not cover. */
  warning?: string;
}

export const DEFAULT_APPLICATION = 'none';

const orderOnly: Application = { name: DEFAULT_APPLICATION, execute() {} };
const BUILT_IN: readonly Application[] = [orderOnly, keyValueStore];

export const builtIn = (name: unknown): Application | undefined =>
  BUILT_IN.find((found) => found.name === name);

/** Whether `--app` gives a file, and not the name of a built-in application. */
export const isApplicationFile = (nameOrPath: string): boolean =>
  /[\\/]|\.([cm]?[jt]s|json)$/i.test(nameOrPath);

export const termsOfVersion = ({ application, pack }: Version): ApplicationTerms => ({
  application: application.name,
  applicationHash: pack?.hash,
});

/** What a cluster or a plan records of an application. The code is run, since only it can tell its name. */
export async function applicationTerms(nameOrPath: string): Promise<ApplicationTerms> {
  if (!isApplicationFile(nameOrPath)) return termsOfVersion(await loadVersion(nameOrPath));
  const workFolder = mkdtempSync(join(tmpdir(), 'phalanx-terms-'));
  try {
    return termsOfVersion(await loadVersion(nameOrPath, workFolder));
  } finally {
    rmSync(workFolder, { recursive: true, force: true });
  }
}

export const loadApplication = async (nameOrPath: string, baseDir: string): Promise<Application> =>
  (await loadVersion(isApplicationFile(nameOrPath) ? resolve(baseDir, nameOrPath) : nameOrPath)).application;

/** Reads a JavaScript file with its imports, or a version that a replica has kept. It runs nothing. */
export async function readApplicationCode(path: string): Promise<Code> {
  // Only now, since most commands need no parser.
  const { readApplicationFile, readCode } = await import('./code/read.js');
  return /\.json$/i.test(path)
    ? parsePack(readApplicationFile(resolve(path)), path)
    : readCode(resolve(path));
}

/** `nameOrPath` is "none", "kv", or a file. */
export async function loadVersion(nameOrPath: string, workFolder?: string): Promise<Version> {
  if (isApplicationFile(nameOrPath)) return loadCode(await readApplicationCode(nameOrPath), workFolder);
  const application = builtIn(nameOrPath);
  if (application) return { application };
  throw new PhalanxError(
    'unknown-application',
    `no application named ${JSON.stringify(nameOrPath)} is built in`,
    {
      remedy: `Give ${BUILT_IN.map(({ name }) => name).join(', ')}, or the path of a file, such as ./app.js.`,
    },
  );
}

/** A replica that ran another application than its peers would sign results that nobody shares. */
export function checkApplication(application: Application, cluster: Terms): void {
  if (application.name === cluster.application) return;
  throw new PhalanxError(
    'wrong-application',
    `the cluster runs the application "${cluster.application}", and this replica was given "${application.name}"`,
    { remedy: "Give the cluster's application. To change to another one, make a plan." },
  );
}

/** There is no runner for "none", which spares the replica reading every command back from disk. */
export function createRunner(
  application: Application,
  state: StateStore,
  onException?: ExceptionListener,
): ApplicationRunner | undefined {
  if (application === orderOnly) return undefined;
  return new ApplicationRunner(application, state, onException);
}

/** It runs from a copy, which is made in `workFolder`. */
export async function loadCode(code: Code, workFolder = tmpdir()): Promise<Version & { pack: Pack }> {
  const { unpack } = await import('./code/unpack.js');
  const origins = code.modules.map(({ origin }) => origin);
  const fail = (fault: string, remedy?: string, cause?: unknown): PhalanxError =>
    new PhalanxError('bad-application', `${origins[0]}: ${fault}`, { remedy, cause });
  const { paths, looseEnd } = unpack(code, workFolder);
  let exported: unknown;
  try {
    exported = (await importContained(pathToFileURL(paths[0] as string).href)).default;
  } catch (cause) {
    let text = cause instanceof Error ? String(cause) : describeThrown(cause).message;
    for (const [place, path] of paths.entries())
      for (const name of [pathToFileURL(path).href, path])
        text = text.replaceAll(name, () => origins[place] as string);
    text = text.replace(/[^\s']*phalanx-code-\w+[\\/]missing[\\/]/, '').replace(/\nRequire stack:.*/s, '');
    throw fail(`does not load: ${text}`, `Run "node ${origins[0]}" to see where.`, cause);
  }
  const fault = shapeFault(exported);
  if (fault) throw fail(fault, "Write: export default { name: 'my-app', execute(request, context) { … } }");
  const application = contain(exported as Application);
  const warning =
    looseEnd &&
    `${looseEnd} may find files as it runs, which are neither in the application's hash nor kept by replicas; import them by a fixed name`;
  return { application, pack: { ...code, name: application.name }, warning };
}

function shapeFault(exported: unknown): string | undefined {
  if (typeof exported !== 'object' || exported === null) return 'expected an object as the default export';
  const { name, execute, query } = exported as Record<string, unknown>;
  if (!nameField.safeParse(name).success) return 'name: expected up to 64 letters, digits, spaces or ._@-';
  if (builtIn(name)) return `name: "${name}" belongs to a built-in application`;
  if (typeof execute !== 'function') return 'execute: expected a function';
  if (query !== undefined && typeof query !== 'function') return 'query: expected a function';
  if (isAsyncFunction(execute)) return 'execute: expected a function that is not async';
  if (isAsyncFunction(query)) return 'query: expected a function that is not async';
  return undefined;
}
