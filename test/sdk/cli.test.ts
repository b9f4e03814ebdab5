import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { readRequestLines } from '../../server/cli/input/request-lines.js';
import { until } from '../support/basics.js';
import { spawnCli } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';
import { numbered, text } from './fronts.js';

describe('request files', () => {
  async function read(bytes, { chunkBytes = 64, encoding = 'utf8' } = {}) {
    const chunks = [];
    for (let at = 0; at < bytes.length; at += chunkBytes) chunks.push(bytes.subarray(at, at + chunkBytes));
    const lines = [];
    for await (const { line, bytes } of readRequestLines(Readable.from(chunks), {
      source: 'f',
      encoding,
      maxRequestBytes: 20,
    }))
      lines.push([line, text(bytes)]);
    return lines;
  }

  test('read the same however they are saved, and however they are cut', () => {
    const savers = [
      (all) => Buffer.from(all),
      (all) => Buffer.from(all, 'utf16le'),
      (all) => Buffer.from(all, 'utf16le').swap16(),
    ];
    const forms = [
      fc.constantFrom(...savers),
      fc.constantFrom('', '\uFEFF'),
      fc.constantFrom('\n', '\r\n', '\r'),
      fc.boolean(),
      fc.integer({ min: 1, max: 9 }),
    ];
    const property = fc.asyncProperty(...forms, async (save, mark, end, hasLastEnd, chunkBytes) => {
      const content = mark + ['a, b ', '', ' \t', 'à 😀 ą'].join(end) + (hasLastEnd ? end : '');
      expect(await read(save(content), { chunkBytes })).toEqual([
        [1, 'a, b '],
        [4, 'à 😀 ą'],
      ]);
    });
    return fc.assert(property, { seed: 1, numRuns: 200 });
  });

  test('may be empty, tiny, hex or base64', async () => {
    expect(await read(Buffer.alloc(0))).toEqual([]);
    expect(await read(Buffer.from('a'))).toEqual([[1, 'a']]);
    expect(await read(Buffer.from(' 4A0a \n'), { encoding: 'hex' })).toEqual([[1, 'J\n']]);
    expect(await read(Buffer.from('aGk=\r\n'), { encoding: 'base64' })).toEqual([[1, 'hi']]);
  });

  test.each([
    [Buffer.from('ok\ncaf\xe9', 'latin1'), 'utf8', 'f: line 2: not UTF-8 text'],
    [Buffer.from('ok\na\0b'), 'utf8', 'f: line 2: not UTF-8 text'],
    [Buffer.from('ok\n\ud800', 'utf16le'), 'utf8', 'f: not UTF-8 or UTF-16 text'],
    [Buffer.from('x'.repeat(21)), 'utf8', 'f: line 1: the request has 21 bytes, and the limit is 20'],
    [Buffer.from('x'.repeat(2000)), 'utf8', 'f: line 1: the request is over the limit'],
    [Buffer.from('00\nabc'), 'hex', 'f: line 2: expected pairs of hex digits'],
    [Buffer.from('a!b='), 'base64', 'f: line 1: expected base64'],
  ])('name the place of mistake %#', (bytes, encoding, message) =>
    expect(read(bytes, { encoding })).rejects.toThrow(message),
  );
});

describe('the commands', () => {
  let net;
  beforeAll(async () => {
    net = await startCluster({ application: 'kv' });
  });
  afterAll(() => net.close());

  function file(name, content) {
    writeFileSync(join(net.directory, name), content);
    return join(net.directory, name);
  }
  const put = (key) => JSON.stringify({ op: 'put', key, value: 'é' });
  const end = () => Math.max(...net.nodes.map((node) => node.service.core.status().position));
  const settled = () => until(() => net.nodes.every(({ service }) => service.receiptPosition === end()));

  test('the lines of a file come out of tail whole and in order, and Ctrl-C ends it', async () => {
    const lines = numbered(2000).map(put);
    const tail = spawnCli(['tail', '--cluster', net.clusterFile]);
    const submitted = await net.cli(['submit', '--file', file('lines', lines.join('\r\n'))]);
    expect(submitted).toMatchObject({
      status: 0,
      stderr: '',
      stdout: expect.stringMatching(/^Committed 2,000 requests at positions 1 to/),
    });
    await until(() => tail.stdout.includes('r1999'));
    tail.child.kill('SIGINT');
    expect(await tail.ended).toMatchObject({ status: 0, stdout: `${lines.join('\n')}\n` });
  });

  test('binary requests come back exactly, and as text they cannot drive a terminal', async () => {
    const from = end() + 1;
    const piped = await net.cli(['submit', '--encoding', 'hex'], { input: 'FF000A\n1b5b324a0a09\n' });
    expect(piped).toMatchObject({
      status: 0,
      stderr: expect.stringContaining('line 2: the application refused it'),
    });
    await net.cli(['submit', '--whole'], { input: 'a\r\n' });
    await settled();
    expect((await net.cli(['tail', '--from', from, '--no-follow', '--encoding', 'hex'])).stdout).toBe(
      'ff000a\n1b5b324a0a09\n610d0a\n',
    );
    expect((await net.cli(['tail', '--from', from, '--to', end()])).stdout).toBe(
      'base64:/wAK\n\\u001b[2J\\u000a\t\na\\u000d\\u000a\n',
    );
  });

  test('a mistake in a file submits nothing, and one in a pipe says where to go on', async () => {
    const content = Buffer.from(`${put('a')}\ncaf\xe9\n`.replace('é', 'e'), 'latin1');
    const before = end();
    expect(await net.cli(['submit', '--file', file('bad', content)])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('bad: line 2: not UTF-8'),
    });
    expect(end()).toBe(before);
    expect(await net.cli(['submit'], { input: content })).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/Committed 1 request .* --from-line 2/),
    });
    expect((await net.cli(['submit', '--from-line', 2, '--json'], { input: 'a\nb\n' })).stdout).toMatch(
      /^\{"line":2,.*\}\n$/,
    );
    expect((await net.cli(['submit', 'a', '--file', 'b'])).status).toBe(2);
  });

  test('verify takes a receipt or a whole answer, and fails on a changed one', async () => {
    const verify = async (value, ...flags) => {
      const { status, stdout } = await net.cli(['verify', '-', '--json', ...flags], {
        input: JSON.stringify(value),
      });
      return { status, ...JSON.parse(stdout) };
    };
    const answer = await (
      await fetch(`${net.urls[0]}/v1/requests`, { method: 'POST', body: put('v') })
    ).json();
    const { position, receipt } = answer;
    const commitment = [
      '--commitment',
      file('commitment', (await net.cli(['tail', '--json', '--from', position, '--to', position])).stdout),
    ];
    const own = JSON.parse((await net.cli(['submit', put('w'), '--json'])).stdout);
    expect(await verify(receipt)).toMatchObject({ status: 0, valid: true, position });
    expect(await verify(own)).toMatchObject({ status: 0, proven: ['result'] });
    expect(await verify(answer, ...commitment)).toMatchObject({
      status: 0,
      proven: expect.arrayContaining(['requests']),
      unchecked: [],
    });
    expect(await verify({ ...answer, result: 'bm8=' })).toMatchObject({
      proven: [],
      unchecked: ['index', 'result'],
    });
    const changes = [
      [{ ...receipt, timestamp: 1 }],
      [{ ...answer, position: position + 1 }],
      [{ ...answer, refused: true }, ...commitment],
      [own, ...commitment],
    ];
    for (const change of changes)
      expect(await verify(...change)).toMatchObject({ status: 1, valid: false, code: 'verification-failed' });
  });

  test('without a quorum, submit says what may still commit', async () => {
    await Promise.all([2, 3].map(net.stop));
    const { status, stderr } = await net.cli(['submit', '--timeout', 2], { input: 'a\nb\n' });
    expect(status).toBe(1);
    expect(stderr).toMatch(/line 1: no proven answer within 2000 ms \(replica 2 at .*\n.*may have committed/);
  });
});
