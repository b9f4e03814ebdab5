// An application's code as one value: its file and all that it imports, free of any place on a disk.
import * as z from 'zod/mini';
import { type Hex, sha256, utf8 } from '../../../sdk/protocol/bytes.js';
import { nameField } from '../../../sdk/protocol/cluster.js';
import { Writer } from '../../../sdk/protocol/codec.js';
import { hexField, integerField, parseDocument } from '../../../sdk/protocol/documents.js';
import { FormatError } from '../../../sdk/protocol/errors.js';

export const MAX_MODULES = 10_000;
export const MAX_CODE_BYTES = 64 * 2 ** 20;

/** How Node is to read a module, named by the extension that tells it so. */
const KINDS = ['mjs', 'cjs', 'mts', 'cts', 'json'] as const;
export type Kind = (typeof KINDS)[number];

const moduleSchema = z.strictObject({
  kind: z.enum(KINDS),
  /** Where it was read. It is not hashed. */
  origin: z.string(),
  /** What each "import SPECIFIER" and "require SPECIFIER" leads to, by its place in the list of modules. */
  links: z.record(z.string(), integerField(0, MAX_MODULES)),
  /** Without a BOM, and with LF for CRLF. */
  source: z.string(),
});
export type Module = z.output<typeof moduleSchema>;

export interface Code {
  hash: Hex;
  /** The application's own file comes first, and the rest in the order in which they are first named. */
  modules: Module[];
}

/** What a replica keeps of one version. */
export interface Pack extends Code {
  name: string;
}

const packSchema = z.strictObject({
  format: z.literal(1, "expected 1, as in the files of a replica's applications folder"),
  name: nameField,
  hash: hexField(32),
  modules: z.array(moduleSchema).check(z.minLength(1), z.maxLength(MAX_MODULES)),
});

export function hashOf(modules: readonly Module[]): Hex {
  const writer = new Writer().raw(utf8('phalanx/application/v1'));
  writer.list(modules, (out, { kind, source, links }) =>
    out
      .text(kind)
      .hex(sha256(utf8(source)))
      .list(Object.keys(links).sort(), (_, name) => out.bytes(utf8(name)).u32(links[name] as number)),
  );
  return sha256(writer.finish());
}

export const packToJson = ({ name, hash, modules }: Pack): object => ({ format: 1, name, hash, modules });

export function parsePack(bytes: Uint8Array, source: string): Pack {
  const { name, hash, modules } = parseDocument(packSchema, bytes, source);
  const actual = hashOf(modules);
  if (actual === hash) return { name, hash, modules };
  throw new FormatError(`${source}: the code in it hashes to ${actual}, not ${hash}`, {
    remedy: 'It was edited or damaged. Give that version again with "phalanx app add".',
  });
}
