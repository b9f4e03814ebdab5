import { createHash } from 'node:crypto';
import { ed25519 } from '@noble/curves/ed25519.js';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { fromHex, sha256, toHex, utf8 } from '../../sdk/protocol/bytes.js';
import { clusterId, parseCluster } from '../../sdk/protocol/cluster.js';
import { decodeCommand, requestsOf, signatureOf } from '../../sdk/protocol/command.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { MerkleTree, rootFromProof } from '../../sdk/protocol/merkle.js';
import * as browser from '../../sdk/protocol/native.browser.js';
import * as node from '../../sdk/protocol/native.js';
import { decodeResults, encodeResults } from '../../sdk/protocol/results.js';
import { signCommand } from '../../server/crypto/ed25519.js';
import { keyNamed, World } from '../simulator/world.js';

const cluster = new World().epochs.first;
const seeded = { seed: 1, numRuns: 500 };
const hexes = (list) => list.map((bytes) => toHex(bytes));

describe('a command', () => {
  test('has the documented digest, and a signature that another library accepts', () => {
    const key = keyNamed('p');
    const command = signCommand(cluster.id, key, 2 ** 32 + 5, [utf8('hi'), utf8('')]);
    const layout = `${cluster.id}${key.publicKey} 0000000100000005 00000002 00000002 6869 00000000`;
    const digest = createHash('sha256')
      .update('phalanx/command/v1')
      .update(layout.replaceAll(' ', ''), 'hex')
      .digest();
    expect(command.digest).toBe(digest.toString('hex'));
    expect(ed25519.verify(signatureOf(command), digest, fromHex(key.publicKey))).toBe(true);
  });

  test('keeps its requests byte for byte, and is refused when cut or padded', () => {
    const property = fc.property(fc.array(fc.uint8Array(), { minLength: 1 }), fc.nat(), (requests, cut) => {
      const command = signCommand(cluster.id, keyNamed('p'), 1, requests);
      const { body } = command;
      expect(decodeCommand(cluster.id, body)).toEqual(command);
      expect(hexes(requestsOf(body))).toEqual(hexes(requests));
      expect(() => decodeCommand(cluster.id, body.subarray(0, cut % body.length))).toThrow(FormatError);
      expect(() => decodeCommand(cluster.id, Buffer.concat([body, Buffer.of(0)]))).toThrow(FormatError);
    });
    fc.assert(property, seeded);
  });

  test.each([
    [0, [utf8('x')], /start at 1/],
    [1, [], /at least one request/],
  ])('with sequence %i and requests %j is refused', (sequence, requests, why) => {
    expect(() =>
      decodeCommand(cluster.id, signCommand(cluster.id, keyNamed('p'), sequence, requests).body),
    ).toThrow(why);
  });
});

test('results have exactly one encoding', () => {
  const results = fc.array(fc.record({ refused: fc.boolean(), value: fc.uint8Array({ maxLength: 3 }) }));
  const plain = (list) => list.map(({ refused, value }) => [refused, toHex(value)]);
  const property = fc.property(results, fc.nat(), fc.nat(3), (list, at, value) => {
    const bytes = Buffer.from(encodeResults(list));
    expect(plain(decodeResults(bytes, list.length))).toEqual(plain(list));
    bytes[at % bytes.length] = value;
    let decoded;
    try {
      decoded = decodeResults(bytes, list.length);
    } catch (error) {
      return error instanceof FormatError;
    }
    return toHex(encodeResults(decoded)) === toHex(bytes);
  });
  fc.assert(property, seeded);
});

test('a Merkle proof fits its own leaf and place, and no other', () => {
  for (let count = 1; count <= 17; count++) {
    const leaves = Array.from({ length: count }, (_, i) => sha256(utf8(`leaf ${i}`)));
    const tree = new MerkleTree(leaves);
    for (const [index, leaf] of leaves.entries()) {
      const proof = tree.proof(index);
      for (let place = -1; place <= count; place++) {
        expect(rootFromProof(leaf, place, count, proof) === tree.root).toBe(place === index);
      }
      expect(rootFromProof(leaf, index, count, [...proof, leaf])).toBeUndefined();
    }
  }
});

test("the browser's primitives match Node's", () => {
  const property = fc.property(fc.uint8Array(), fc.string({ unit: 'binary' }), (bytes, text) => {
    const [ours, theirs] = [node, browser].map((platform) => [
      platform.sha256(bytes, platform.utf8(text)),
      platform.sha256(bytes),
      platform.toHex(platform.fromBase64(platform.toBase64(bytes))),
    ]);
    expect(ours).toEqual(theirs);
  });
  fc.assert(property, seeded);
});

describe('a cluster file', () => {
  const text = JSON.stringify(cluster, null, 2);
  const withMember = (change) => ({
    ...cluster,
    replicas: cluster.replicas.with(1, { ...cluster.replicas[1], ...change }),
  });
  const sealed = (changed) => ({ ...changed, id: clusterId(changed) });

  test.each([
    ['a BOM and CRLF', Buffer.from(`\uFEFF${text.replaceAll('\n', '\r\n')}\r\n\r\n`)],
    ['UTF-16', Buffer.from(`\uFEFF${text}`, 'utf16le')],
    ['UTF-16BE without a BOM', Buffer.from(text, 'utf16le').swap16()],
    ['upper-case hex', text.replace(/[0-9a-f]{64}/g, (hex) => hex.toUpperCase())],
  ])('reads the same with %s', (_, content) => {
    expect(parseCluster(content)).toEqual(cluster);
  });

  test('keeps its id when addresses and names change', () => {
    expect(parseCluster(withMember({ name: 'Ålesund', api: 'https://b.example' })).id).toBe(cluster.id);
  });

  test.each([
    [{ ...cluster, strategy: 'timestamp' }, /c.json: id: the contents hash to/],
    [{ ...cluster, proposers: [cluster.nonce] }, /id: the contents hash to/],
    [{ ...cluster, strategy: 'fifo' }, /c.json: strategy: expected "anchor" or/],
    [{ ...cluster, format: 3 }, /format: .*newer Phalanx/],
    [{ ...cluster, replica: [] }, /unknown field "replica"/],
    [withMember({ api: 'localhost:7400' }), /replicas\[1\].api: expected a URL/],
    [sealed(withMember({ key: cluster.replicas[0].key })), /replicas\[1\].key: expected a key that no other/],
    [
      sealed(withMember({ key: `01${'00'.repeat(31)}` })),
      /replicas\[1\].key: expected an Ed25519 public key/,
    ],
    [sealed({ ...cluster, replicas: cluster.replicas.slice(1) }), /at least 4 replicas/],
    [text.replace('"anchor",', '"anchor"'), /not valid JSON at line 5$/],
    [text.replace('"anchor"', 'NaN'), /not valid JSON at line 4$/],
    [text.replace('"none",', '"none", // comment'), /not valid JSON at line 6$/],
  ])('names its mistake (%#)', (content, why) => {
    expect(() => parseCluster(content, 'c.json')).toThrow(why);
  });
});
