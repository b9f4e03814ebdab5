// Writes code out as files that import only each other. What runs is then what was hashed, whatever becomes of the originals.
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, parse } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import type { Code, Module } from './code.js';
import { isBinary, isInNode, locate } from './read.js';
import { linkName, type Reference, type Span, scan } from './scan.js';

export interface Unpacked {
  /** In the order of the modules. */
  paths: string[];
  /** The first file and line that may reach files outside the hash. */
  looseEnd: string | undefined;
}

/** For code that finds files at run time. It finds them from where it was read, as it would without Phalanx. */
const AT_ORIGIN = 'phalanx.atOrigin';
const atOrigin = {
  require: createRequire,
  resolve: (origin: string, specifier: unknown): string =>
    isInNode(String(specifier))
      ? String(specifier)
      : locate({ how: 'import', specifier: String(specifier) }, origin).href,
};
const HELPER = `globalThis[${JSON.stringify(AT_ORIGIN)}]`;

const folders: string[] = [];

function removeAtExit(folder: string): void {
  if (folders.push(folder) > 1) return;
  Object.defineProperty(globalThis, AT_ORIGIN, { value: atOrigin, configurable: true });
  process.once('exit', () => {
    for (const path of folders) rmSync(path, { recursive: true, force: true });
  });
}

function prologueOf({ kind, origin }: Module): string {
  const [file, folder] = [JSON.stringify(origin), JSON.stringify(dirname(origin))];
  if (kind === 'cjs' || kind === 'cts')
    return `;require = ${HELPER}.require(${file}); __filename = ${file}; __dirname = ${folder};`;
  const url = JSON.stringify(pathToFileURL(origin).href);
  return `;import.meta.url = ${url}; import.meta.filename = ${file}; import.meta.dirname = ${folder}; import.meta.resolve = ${HELPER}.resolve.bind(null, ${file});`;
}

function binaryOf(reference: Reference, origin: string): URL | undefined {
  try {
    const url = locate(reference, origin);
    return isBinary(url) ? url : undefined;
  } catch {
    return undefined;
  }
}

/** Lines keep their numbers. */
function rewrite(module: Module, folder: string, paths: string[]): { text: string; looseAt?: number } {
  const { source, origin, links } = module;
  const found = scan(source, module.kind);
  let { looseAt } = found;
  const edits: (Span & { text: string })[] = [];
  const insert = (at: number, text: string): number => edits.push({ start: at, end: at, text });
  if (looseAt !== undefined) insert(found.prologueEnd, prologueOf(module));
  for (const { start, end } of found.computedImports) {
    insert(start, `${HELPER}.resolve(${JSON.stringify(origin)}, (`);
    insert(end, '))');
  }
  for (const reference of found.references) {
    if (isInNode(reference.specifier)) continue;
    const linked = paths[links[linkName(reference)] ?? -1];
    const binary = linked ? undefined : binaryOf(reference, origin);
    if (binary) looseAt ??= reference.start;
    // What was missing when the code was hashed stays missing, on every machine.
    const path = linked ?? join(folder, 'missing', reference.specifier.replaceAll('..', '_'));
    const name =
      reference.how === 'import'
        ? (binary ?? pathToFileURL(path)).href
        : binary
          ? fileURLToPath(binary)
          : path;
    edits.push({ ...reference, text: JSON.stringify(name) });
  }
  let [text, done] = ['', 0];
  for (const edit of edits.sort((a, b) => a.start - b.start)) {
    text += source.slice(done, edit.start) + edit.text;
    done = edit.end;
  }
  return { text: text + source.slice(done), looseAt };
}

/** Into a new folder in `parent`, which lasts as long as the process, since code may import late. */
export function unpack({ modules }: Code, parent: string): Unpacked {
  mkdirSync(parent, { recursive: true });
  const folder = mkdtempSync(join(parent, 'phalanx-code-'));
  removeAtExit(folder);
  const paths = modules.map(({ origin, kind }, place) =>
    join(folder, `${place}-${parse(origin).name.replace(/\W/g, '-').slice(-64)}.${kind}`),
  );
  let looseEnd: string | undefined;
  for (const [place, module] of modules.entries()) {
    const { text, looseAt } = rewrite(module, folder, paths);
    writeFileSync(paths[place] as string, text);
    if (looseAt !== undefined)
      looseEnd ??= `${module.origin}:${module.source.slice(0, looseAt).split('\n').length}`;
  }
  return { paths, looseEnd };
}
