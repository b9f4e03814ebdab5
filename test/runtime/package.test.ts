// test/slow/install.test.ts packs and installs for real.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const { dependencies, bundleDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
const { packages } = JSON.parse(readFileSync('package-lock.json', 'utf8'));

test('each dependency is either bundled or pinned to the tested version, and sodium-native is pinned', () => {
  const pinned = Object.keys(dependencies).filter(
    (name) => name === 'sodium-native' || !bundleDependencies.includes(name),
  );
  expect(pinned).toContain('sodium-native');
  for (const name of pinned) expect(dependencies[name], name).toBe(packages[`node_modules/${name}`].version);
});

test('nothing that is installed differently on each platform is bundled', () => {
  expect(bundleDependencies).not.toContain('better-sqlite3');
  expect(Object.entries(packages).filter(([, { inBundle, os, cpu }]) => inBundle && (os || cpu))).toEqual([]);
});
