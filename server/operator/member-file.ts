// What an operator shares so that a cluster can be formed: a name, a public key and two addresses.
import * as z from 'zod/mini';
import { type Member, memberSchema } from '../../sdk/protocol/cluster.js';
import { decodeText, parseDocument } from '../../sdk/protocol/documents.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { hostAndPort, hostOf, portOf } from '../node/addresses.js';
import { readWholeFile } from '../node/files.js';

export const memberFileSchema = z.omit(memberSchema, { shareKey: true });

export function readMemberFile(path: string): Member {
  const text = decodeText(readWholeFile(path), path);
  if (text.includes('"secretKey"')) {
    throw new FormatError(`${path}: this is a secret key file, not a member file`, {
      remedy: 'Share only member.json. If this key has left its machine, make a new one.',
    });
  }
  return parseDocument(memberFileSchema, text, path);
}

/** Refuses members that share a key or a port. `labels` name them in the error. */
export function checkDistinct(members: readonly Member[], labels: readonly string[]): void {
  const owners = new Map<string, string>();
  for (const [index, { key, api, peer }] of members.entries()) {
    const portIn = (url: string): string => hostAndPort(hostOf(url), portOf(url));
    // Several APIs may sit behind one proxy, under different paths.
    const path = new URL(api).pathname.replace(/\/+$/, '');
    for (const [field, value] of Object.entries({ key, api: portIn(api) + path, peer: portIn(peer) })) {
      const owner = owners.get(value);
      if (owner) throw new FormatError(`${labels[index]}: ${field}: ${value} is also ${owner}`);
      owners.set(value, `the ${field} of ${labels[index]}`);
    }
  }
}
