import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { SEALED_TAG } from '../../sdk/protocol/sealing/envelope.js';
import { readRequestLines } from '../../server/cli/input/request-lines.js';
import { showBytes, showStart } from '../../server/cli/output/show-bytes.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { until } from '../support/basics.js';
import { runCli, spawnCli } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';
import { runWithFileLimit } from '../support/file-limit.js';
import { frontsOf, numbered, text } from './fronts.js';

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

test('different bytes never print alike, and plain text prints as it is', () => {
  const show = (content) => showBytes(Buffer.from(content));
  for (const bytes of [[0xff], '\x1b', 'a\u202eb', '\n\\u000a']) {
    const once = show(bytes);
    expect(new Set([once, show(once), show(show(once))]).size).toBe(3);
  }
  for (const plain of ['{"a":"\\u00e9\\n"}', 'C:\\users', 'see base64:/w==']) expect(show(plain)).toBe(plain);
  expect(showStart(Buffer.from('aaaaé'), 5)).toBe('aaaa…');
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
    const piped = await net.cli(['submit', '--sealed', '--encoding', 'hex'], {
      input: 'FF000A\n1b5b324a0a09\n',
    });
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

  const verify = async (value, ...flags) => {
    const { status, stdout } = await net.cli(['verify', '-', '--json', ...flags], {
      input: JSON.stringify(value),
    });
    return { status, ...JSON.parse(stdout) };
  };

  test('verify takes a receipt or a whole answer, and fails on a changed one', async () => {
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

  const commitmentAt = async (position) =>
    JSON.parse((await net.cli(['tail', '--json', '--from', position, '--to', position])).stdout);
  const given = (commitment) => ['--commitment', file('commitment', JSON.stringify(commitment))];

  test('a sealed request comes out of tail as the API shows it, and verify opens it', async () => {
    const answer = JSON.parse((await net.cli(['submit', put('s'), '--pad-to', 3000, '--json'])).stdout);
    const { position, sealed } = answer;
    const commitment = await commitmentAt(position);
    await settled();
    expect(commitment).toEqual(await net.get(0, `/v1/commitments/${position}`));
    expect(commitment).toMatchObject({ requests: [Buffer.from(put('s')).toString('base64')], sealed });
    expect(atob(commitment.sealed.envelope[0]).length).toBeGreaterThan(3000);
    expect(await verify(answer)).toMatchObject({ proven: ['result'], unchecked: ['index', 'sealed'] });
    expect(await verify(answer, ...given(commitment))).toMatchObject({
      status: 0,
      sealed: 'open',
      unchecked: [],
    });
    for (const [shownAnswer, shown] of [
      [answer, { ...commitment, requests: ['bm8='] }],
      [{ ...answer, sealed: { ...sealed, seed: '0'.repeat(64) } }, commitment],
    ])
      expect(await verify(shownAnswer, ...given(shown))).toMatchObject({
        status: 1,
        code: 'verification-failed',
      });
  });

  test.each([
    ['void', 0],
    ['stale', 1],
  ])('a %s command has no line in tail, and verify says that nothing ran', async (verdict, epochByte) => {
    const piece = Buffer.concat([SEALED_TAG, Buffer.alloc(8, epochByte)]);
    const { proposer, body } = signCommand(net.cluster.id, signingKey(randomBytes(32)), 1, [piece]);
    const signature = Buffer.from(body.subarray(0, 64)).toString('hex');
    const signed = JSON.stringify({ proposer, sequence: 1, requests: [piece.toString('base64')], signature });
    const answer = await (await fetch(`${net.urls[0]}/v1/commands`, { method: 'POST', body: signed })).json();
    const { position } = answer;
    expect(await net.cli(['tail', '--from', position, '--to', position, '--positions'])).toMatchObject({
      status: 0,
      stdout: '',
      stderr: `warning: position ${position} has no requests: its sealed command is ${verdict}\n`,
    });
    expect(await verify(answer, ...given(await commitmentAt(position)))).toMatchObject({
      status: 0,
      sealed: verdict,
    });
  });

  test.each(['ask-position', 'subscribe'])(
    'tail --no-follow gives up when no replica answers its %s',
    async (kind) => {
      const through = await frontsOf(net);
      through.all({ toReplica: (frame) => (frame.kind === kind ? undefined : frame) });
      const cluster = file('fronts', JSON.stringify(through.cluster));
      expect(await runCli(['tail', '--no-follow', '--timeout', 2, '--cluster', cluster])).toMatchObject({
        status: 1,
        stderr: expect.stringMatching(/too few replicas have answered for 2 s.*\n.*--from 1\./),
      });
    },
  );

  test('verify and status fail when their output does not fit the disk', async () => {
    const cluster = ['--cluster', net.clusterFile];
    const receipt = file('receipt', JSON.stringify(await net.get(0, '/v1/commitments/1/receipt')));
    for (const args of [
      ['verify', receipt, ...cluster],
      ['status', ...cluster],
    ]) {
      const { status, stderr } = await runWithFileLimit(0, args, { stdoutFile: file('output', '') });
      expect([status, stderr]).toEqual([1, expect.stringMatching(/^error: standard output: /)]);
    }
  });

  const orderedFrom = async (from) => {
    await settled();
    return (await net.cli(['tail', '--from', from, '--no-follow'])).stdout;
  };

  test('- is standard input, and TEXT that names a file gets a warning', async () => {
    const from = end() + 1;
    const path = file('orders', 'not this');
    await net.cli(['submit', '-'], { input: 'a\nb\n' });
    await net.cli(['submit', '-', '--whole'], { input: 'c' });
    expect(await net.cli(['submit', path])).toMatchObject({
      status: 0,
      stderr: expect.stringContaining(`use --file ${path}`),
    });
    expect((await net.cli(['submit', '-', '--json'])).stderr).toContain('the input has no request');
    expect(await orderedFrom(from)).toBe(`a\nb\nc\n${path}\n`);
  });

  test('when its reader leaves, submit fails and names the exact line to go on from', async () => {
    const from = end() + 1;
    const lines = numbered(30_000);
    const run = spawnCli([
      'submit',
      '--json',
      '--file',
      file('many', lines.join('\n')),
      '--cluster',
      net.clusterFile,
    ]);
    run.child.stdout.destroy();
    const { status, stderr } = await run.ended;
    expect([status, stderr]).toEqual([1, expect.stringContaining('standard output was closed')]);
    const next = Number(/add --from-line (\d+)/.exec(stderr)[1]);
    expect(await orderedFrom(from)).toBe(`${lines.slice(0, next - 1).join('\n')}\n`);
  });

  test('when its answers do not fit the disk, submit fails and says that they committed', async () => {
    for (const args of [['one'], ['--file', file('two', 'a\nb')]]) {
      const { status, stderr } = await runWithFileLimit(
        0,
        ['submit', ...args, '--json', '--cluster', net.clusterFile],
        {
          stdoutFile: file('answers', ''),
        },
      );
      expect([status, stderr]).toEqual([
        1,
        expect.stringMatching(/standard output: .*\n.*ommitted .*Do not submit again/),
      ]);
    }
  });

  test('a tail that is stopped short of its last position fails, and one whose reader leaves does not', async () => {
    await net.cli(['submit', 'last']);
    const args = ['tail', '--from', end(), '--to', end() + 1, '--cluster', net.clusterFile];
    const tail = spawnCli(args);
    await until(() => tail.stdout.includes('last'));
    tail.child.kill('SIGTERM');
    expect(await tail.ended).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(`--from ${end() + 1}`),
    });
    const unread = spawnCli(args);
    unread.child.stdout.destroy();
    expect(await unread.ended).toMatchObject({ status: 0, stderr: '' });
  });

  test('without a quorum, submit says what may still commit', async () => {
    await Promise.all([2, 3].map(net.stop));
    const two = net.cli(['submit', '--timeout', 2], { input: 'a\nb\n' });
    const { status, stderr } = await net.cli(['submit', '--timeout', 2], { input: 'a\n' });
    expect(status).toBe(1);
    expect(stderr).toMatch(
      /line 1: no proven answer within 2000 ms \(replica 2 at .*\n.*Line 1 may have committed/,
    );
    expect((await two).stderr).toMatch(/(Line 1|Lines 1 to 2) may have committed/);
  });
});
