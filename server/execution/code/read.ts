// Reads an application's file and all that it imports, finding each file as Node would.
import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { createRequire, isBuiltin } from 'node:module';
import { basename, dirname, extname, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { moduleResolve } from 'import-meta-resolve';
import { detectEncoding } from '../../../sdk/protocol/documents.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { type Code, hashOf, type Kind, MAX_CODE_BYTES, MAX_MODULES, type Module } from './code.js';
import { linkName, type Reference, type Scan, scan } from './scan.js';

const CONDITIONS = new Set(['node', 'import', 'module-sync', 'node-addons']);

/** Compiled code, which stays where it is. An addon differs from one machine to the next. */
export const isBinary = (url: URL): boolean => /\.(node|wasm)$/.test(url.pathname);

/** Whether a specifier names no file. */
export const isInNode = (specifier: string): boolean =>
  isBuiltin(specifier) || /^(node|data):/.test(specifier);

/** Throws if there is no such file. */
export function locate({ how, specifier }: Pick<Reference, 'how' | 'specifier'>, from: string): URL {
  if (how === 'require') return pathToFileURL(createRequire(from).resolve(specifier));
  return moduleResolve(specifier, pathToFileURL(from), CONDITIONS, false);
}

function packageTypeAt(folder: string): unknown {
  if (basename(folder) === 'node_modules') return undefined;
  const file = join(folder, 'package.json');
  if (existsSync(file)) return JSON.parse(readFileSync(file, 'utf8').replace(/^\uFEFF/, ''))?.type;
  return dirname(folder) === folder ? undefined : packageTypeAt(dirname(folder));
}

/** Where neither the name nor the package says, the syntax does. */
function kindsOf(path: string): Kind[] {
  const extension = extname(path).slice(1);
  const named = (['mjs', 'cjs', 'mts', 'cts', 'json'] as const).find((kind) => kind === extension);
  if (named) return [named];
  const [script, module] = extension === 'ts' ? (['cts', 'mts'] as const) : (['cjs', 'mjs'] as const);
  const type = packageTypeAt(dirname(path));
  return type === 'module' ? [module] : type === 'commonjs' ? [script] : [script, module];
}

function scanAs(kinds: Kind[], source: string): [Kind, Scan] {
  const faults: (Error & { pos?: number })[] = [];
  for (const kind of kinds) {
    try {
      return [kind, scan(source, kind)];
    } catch (error) {
      faults.push(error as Error);
    }
  }
  // The reading that got furthest is the one that was meant.
  throw faults.sort((a, b) => (b.pos ?? 0) - (a.pos ?? 0))[0];
}

const refusal = (path: string, fault: string, remedy?: string, cause?: unknown): PhalanxError =>
  new PhalanxError('bad-application', `${path}: ${fault}`, { remedy, cause });

export function readApplicationFile(path: string): Uint8Array {
  try {
    return readFileSync(path);
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    const fault = code === 'ENOENT' ? 'no such file' : `cannot be read (${code})`;
    throw refusal(path, fault, "Give the path of the application's JavaScript file.", cause);
  }
}

function readSource(path: string): string {
  const bytes = readApplicationFile(path);
  if (detectEncoding(bytes) !== 'utf-8')
    throw refusal(path, 'Node cannot run UTF-16 source', 'Save it as UTF-8.');
  return new TextDecoder().decode(bytes).replaceAll('\r\n', '\n');
}

/** Runs none of it. */
export function readCode(entry: string): Code {
  const urls = [pathToFileURL(existsSync(entry) ? realpathSync(entry) : entry).href];
  const places = new Map([[urls[0], 0]]);
  const modules: Module[] = [];
  let bytes = 0;
  for (const url of urls) {
    const origin = fileURLToPath(url);
    const source = readSource(origin);
    bytes += Buffer.byteLength(source);
    if (bytes > MAX_CODE_BYTES || urls.length > MAX_MODULES) {
      const limits = `${MAX_MODULES} files or ${MAX_CODE_BYTES / 2 ** 20} MiB`;
      throw refusal(entry, `with all that it imports, it has more than ${limits}`);
    }
    const links: Module['links'] = {};
    try {
      const [kind, { references }] = scanAs(kindsOf(origin), source);
      modules.push({ kind, origin, links, source });
      for (const reference of references) {
        const target = targetOf(reference, origin);
        if (target === undefined) continue;
        if (!places.has(target)) places.set(target, urls.push(target) - 1);
        links[linkName(reference)] = places.get(target) as number;
      }
    } catch (cause) {
      const remedy = /ts$/i.test(origin) ? 'Compile it to JavaScript first.' : undefined;
      throw refusal(origin, `does not load: ${cause}`, remedy, cause);
    }
  }
  return { hash: hashOf(modules), modules };
}

function targetOf(reference: Reference, from: string): string | undefined {
  if (isInNode(reference.specifier)) return undefined;
  try {
    const url = locate(reference, from);
    return isBinary(url) ? undefined : url.href;
  } catch (error) {
    // Packages try for optional ones, and go on without them.
    if (reference.isStatic) throw error;
    return undefined;
  }
}
