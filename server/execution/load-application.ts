// Finds the application that `--app` names, and fits it to a replica.

import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { isAsyncFunction } from 'node:util/types';
import { nameField, type Terms } from '../../sdk/protocol/cluster.js';
import { detectEncoding } from '../../sdk/protocol/documents.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { Application } from './application.js';
import { contain, describeThrown, importContained } from './containment.js';
import { keyValueStore } from './key-value.js';
import { ApplicationRunner, type ExceptionListener } from './runner.js';
import type { StateStore } from './state.js';

export const DEFAULT_APPLICATION = 'none';

const orderOnly: Application = { name: DEFAULT_APPLICATION, execute() {} };
const BUILT_IN: readonly Application[] = [orderOnly, keyValueStore];

const builtIn = (name: unknown): Application | undefined => BUILT_IN.find((found) => found.name === name);

/** Whether `--app` gives a file, and not the name of a built-in application. */
export const isApplicationFile = (nameOrPath: string): boolean => /[\\/]|\.[cm]?[jt]s$/i.test(nameOrPath);

/** `nameOrPath` is "none", "kv", or a JavaScript file, which is found from `baseDir`. */
export async function loadApplication(nameOrPath: string, baseDir: string): Promise<Application> {
  if (isApplicationFile(nameOrPath)) return loadFile(resolve(baseDir, nameOrPath));
  const application = builtIn(nameOrPath);
  if (application) return application;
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
    { remedy: "Give the cluster's application. To run another one, make a new cluster." },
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

async function loadFile(path: string): Promise<Application> {
  const fail = (fault: string, remedy?: string, cause?: unknown): PhalanxError =>
    new PhalanxError('bad-application', `${path}: ${fault}`, { remedy, cause });
  let source: Uint8Array;
  try {
    source = readFileSync(path);
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    const fault = code === 'ENOENT' ? 'no such file' : `cannot be read (${code})`;
    throw fail(fault, "Give the path of the application's JavaScript file.", cause);
  }
  if (detectEncoding(source) !== 'utf-8') throw fail('Node cannot run UTF-16 source', 'Save it as UTF-8.');
  let exported: unknown;
  try {
    exported = (await importContained(pathToFileURL(path).href)).default;
  } catch (cause) {
    const remedy = /ts$/i.test(path) ? 'Compile it to JavaScript first.' : `Run "node ${path}" to see where.`;
    throw fail(
      `does not load: ${cause instanceof Error ? String(cause) : describeThrown(cause).message}`,
      remedy,
      cause,
    );
  }
  const fault = shapeFault(exported);
  if (fault) throw fail(fault, "Write: export default { name: 'my-app', execute(request, context) { … } }");
  return contain(exported as Application);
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
