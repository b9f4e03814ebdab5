// Keeps an application's mistakes from ending the process. It is no sandbox: it stops slips, not malice.
import { AsyncLocalStorage } from 'node:async_hooks';
import { syncBuiltinESMExports } from 'node:module';
import { inspect } from 'node:util';
import type { Application } from './application.js';

const MAX_TEXT_CHARACTERS = 2000;

export interface Thrown {
  message: string;
  stack?: string;
}

/** Follows the application's code into its promises and timers, which tells its exceptions from Phalanx's own. */
const scope = new AsyncLocalStorage<true>();
let isGuarded = false;
let onStray = ({ message }: Thrown): void =>
  console.error(`warning: the application threw outside a request: ${JSON.stringify(message)}`);

/** Any value can be thrown, including one that throws when it is looked at. */
export function describeThrown(thrown: unknown): Thrown {
  const cut = (text: unknown): string => String(text).slice(0, MAX_TEXT_CHARACTERS);
  try {
    return inApplication(() =>
      thrown instanceof Error
        ? { message: cut(thrown.message), stack: cut(thrown.stack) }
        : { message: cut(inspect(thrown, { depth: 1, customInspect: false })) },
    );
  } catch {
    return { message: 'a value that cannot be shown' };
  }
}

export function reportStraysTo(listener: (thrown: Thrown) => void): void {
  onStray = listener;
}

function uncaught(error: unknown): void {
  if (scope.getStore()) onStray(describeThrown(error));
  else if (process.listenerCount('uncaughtException') === 1) {
    // What Node does when nobody listens.
    console.error(error);
    process.exit(1);
  }
}

function guardProcess(): void {
  if (isGuarded) return;
  isGuarded = true;
  process.on('uncaughtException', uncaught);
  process.on('unhandledRejection', uncaught);
  for (const name of ['exit', 'abort'] as const) {
    const original: (code?: number) => never = process[name].bind(process);
    process[name] = (...code: unknown[]): never => {
      if (scope.getStore()) throw new Error(`an application may not call process.${name}()`);
      return original(...(code as [number?]));
    };
  }
  syncBuiltinESMExports();
  // Node has left a microtask's scope by the time that it reports the exception. A promise keeps its scope.
  const { queueMicrotask } = globalThis;
  globalThis.queueMicrotask = (task) =>
    scope.getStore() ? void Promise.resolve().then(task) : queueMicrotask(task);
}

const inApplication = <T>(call: () => T): T => (isGuarded ? scope.run(true, call) : call());

/** What the module starts as it loads counts as the application's too. */
export function importContained(url: string): Promise<{ default?: unknown }> {
  guardProcess();
  return new Promise((resolve, reject) => {
    // Otherwise the process would end without a word.
    const giveUp = (): void => reject(new Error('it awaits something that never comes'));
    process.once('beforeExit', giveUp);
    inApplication(() => import(url))
      .then(resolve, reject)
      .finally(() => process.off('beforeExit', giveUp));
  });
}

export function contain(application: Application): Application {
  return {
    name: application.name,
    execute: (request, context) => inApplication(() => application.execute(request, context)),
    query:
      application.query && ((request, context) => inApplication(() => application.query?.(request, context))),
  };
}
