// Tries the native modules before a command starts, so that one that does not load is named, with the remedy.
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { shellWord } from '../output/terminal.js';

export type NativeModule = 'better-sqlite3' | 'sodium-native';

const require = createRequire(import.meta.url);
const ROOT = resolve(fileURLToPath(new URL('../../../..', import.meta.url)));

const LOADERS: Record<NativeModule, () => void> = {
  // It loads its binary only with the first database.
  'better-sqlite3': () => new (require('better-sqlite3'))(':memory:').close(),
  'sodium-native': () => require('sodium-native'),
};

function reasonOf(error: unknown): string {
  const { message, code, cause } = error as NodeJS.ErrnoException;
  if (cause) return reasonOf(cause);
  if (message.includes('NODE_MODULE_VERSION') || message.includes('did not self-register')) {
    return `was built for another version of Node, and this is Node ${process.versions.node}`;
  }
  if (code === 'MODULE_NOT_FOUND' || code === 'ADDON_NOT_FOUND' || message.includes('Could not locate')) {
    return `is missing for Node ${process.versions.node} on ${process.platform}-${process.arch}`;
  }
  return `does not load: ${message.split('\n')[0]}`;
}

/** The folder in whose node_modules npm has put a package. */
function ownerOf(name: NativeModule): string | undefined {
  const folder = require.resolve.paths(name)?.find((path) => existsSync(join(path, name, 'package.json')));
  return folder?.endsWith(`${sep}node_modules`) ? resolve(folder, '..') : undefined;
}

function remedyFor(name: NativeModule): string {
  if (existsSync(join(ROOT, 'scripts/install.js'))) return `Run "npm run build" in ${shellWord(ROOT)}.`;
  const owner = ownerOf(name);
  // sodium-native comes prebuilt, so there is nothing to rebuild.
  if (!owner || name === 'sodium-native') return 'Uninstall Phalanx and install it again, on this machine.';
  return `Run "npm rebuild ${name}" in ${shellWord(owner)}, with this Node, and let npm run its install script. Compiling needs python3, make and a C++ compiler.`;
}

export function nativeProblem(name: NativeModule): PhalanxError | undefined {
  try {
    LOADERS[name]();
    return undefined;
  } catch (cause) {
    const message = `the native module ${name} ${reasonOf(cause)}`;
    return new PhalanxError('native-module', message, { remedy: remedyFor(name), cause });
  }
}
