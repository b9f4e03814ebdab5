// The oldest systems that Phalanx runs on. The prebuilt binaries of sodium-native set the limits.
import { existsSync } from 'node:fs';
import { release } from 'node:os';
import { PhalanxError } from '../../../sdk/protocol/errors.js';

export const MINIMUM = { node: '20.19', glibc: '2.33', macOS: '13' };
/** The kernel of that macOS. */
const MINIMUM_DARWIN = '22';

export interface Platform {
  node: string;
  os: NodeJS.Platform;
  kernel: string;
  /** Absent with any other C library. */
  glibc?: string;
  isAlpine: boolean;
}

export function thisPlatform(): Platform {
  // Otherwise the report looks up the name of every open socket's address.
  Object.assign(process.report, { excludeNetwork: true });
  const { header } = process.report.getReport() as { header: { glibcVersionRuntime?: string } };
  return {
    node: process.versions.node,
    os: process.platform,
    kernel: release(),
    glibc: header.glibcVersionRuntime,
    isAlpine: existsSync('/etc/alpine-release'),
  };
}

function isOlder(version: string, minimum: string): boolean {
  const parts = version.split('.').map((part) => Number.parseInt(part, 10));
  const differences = minimum.split('.').map((part, i) => (parts[i] ?? 0) - Number(part));
  return (differences.find((difference) => difference !== 0) ?? 0) < 0;
}

const unsupported = (message: string, remedy: string): PhalanxError =>
  new PhalanxError('unsupported-platform', message, { remedy });

export function platformProblem({ node, os, kernel, glibc, isAlpine }: Platform): PhalanxError | undefined {
  const otherLinux = 'Use a system or container such as Debian 12, Ubuntu 22.04, RHEL 9 or Alpine.';
  if (isOlder(node, MINIMUM.node)) {
    return unsupported(
      `Phalanx needs Node ${MINIMUM.node} or later, and this is Node ${node}`,
      'Install a newer Node.',
    );
  }
  if (os === 'darwin' && isOlder(kernel, MINIMUM_DARWIN)) {
    return unsupported(
      `Phalanx needs macOS ${MINIMUM.macOS} or later, and this is an older macOS (Darwin ${kernel})`,
      'Update macOS, or use a Linux container.',
    );
  }
  if (os === 'linux' && glibc && isOlder(glibc, MINIMUM.glibc)) {
    return unsupported(
      `Phalanx needs glibc ${MINIMUM.glibc} or later, and this system has ${glibc}`,
      otherLinux,
    );
  }
  // sodium-native has a binary for musl, but chooses it on Alpine only.
  if (os === 'linux' && !glibc && !isAlpine) {
    return unsupported('this system has no glibc, and Phalanx runs with musl only on Alpine', otherLinux);
  }
  return undefined;
}
