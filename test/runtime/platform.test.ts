import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MINIMUM, platformProblem } from '../../server/cli/runtime/platform.js';
import { scratchFolder } from '../support/basics.js';
import { runCli } from '../support/cli.js';

const linux = { node: '20.19.0', os: 'linux', kernel: '6.1.0', glibc: '2.33', isAlpine: false };
const mac = { ...linux, os: 'darwin', kernel: '22.1.0', glibc: undefined };

test.each([
  [linux, undefined],
  [{ ...linux, node: '24.0.0', glibc: '3.0' }, undefined],
  [{ ...linux, node: '20.9.0' }, 'needs Node 20.19 or later, and this is Node 20.9.0'],
  [{ ...linux, glibc: '2.4' }, 'needs glibc 2.33 or later, and this system has 2.4'],
  [{ ...linux, glibc: undefined, isAlpine: true }, undefined],
  [{ ...linux, glibc: undefined }, 'musl only on Alpine'],
  [mac, undefined],
  [{ ...mac, kernel: '21.6.0' }, 'needs macOS 13 or later'],
])('%j: %s', (platform, words) => {
  expect(platformProblem(platform)?.message).toEqual(words && expect.stringContaining(words));
});

test.runIf(process.platform === 'linux')('a command checks the system before it starts', async () => {
  const pretend = "process.report.getReport=()=>({header:{glibcVersionRuntime:'2.31'}})";
  const env = { NODE_OPTIONS: `--import=data:text/javascript,${pretend}` };
  expect(await runCli(['keygen'], { env, cwd: scratchFolder() })).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(
      /^error: Phalanx needs glibc 2.33 or later, and this system has 2.31\nUse .*\n$/,
    ),
  });
});

const binariesFor = (os) =>
  ['sodium-native', 'bufferutil'].flatMap((name) =>
    ['x64', 'arm64'].map((arch) => readFileSync(`node_modules/${name}/prebuilds/${os}-${arch}/${name}.node`)),
  );

/** The major version in a Mach-O file's LC_BUILD_VERSION or LC_VERSION_MIN_MACOSX. */
function macOsOf(binary) {
  for (let at = 32; ; at += binary.readUInt32LE(at + 4)) {
    const offset = { 50: 12, 36: 8 }[binary.readUInt32LE(at)];
    if (offset) return binary.readUInt32LE(at + offset) >> 16;
  }
}

test('the minimums are those of the prebuilt binaries, and the README and package.json state them', () => {
  const glibcs = binariesFor('linux').flatMap((binary) => [
    ...binary.toString('latin1').matchAll(/GLIBC_2\.(\d+)/g),
  ]);
  expect(`2.${Math.max(...glibcs.map(([, minor]) => Number(minor)))}`).toBe(MINIMUM.glibc);
  expect(String(Math.max(...binariesFor('darwin').map(macOsOf)))).toBe(MINIMUM.macOS);
  const readme = readFileSync('README.md', 'utf8');
  for (const words of [`Node ${MINIMUM.node}`, `glibc ${MINIMUM.glibc}`, `macOS ${MINIMUM.macOS}`])
    expect(readme).toContain(words);
  expect(JSON.parse(readFileSync('package.json', 'utf8')).engines.node).toBe(`>=${MINIMUM.node}`);
});
