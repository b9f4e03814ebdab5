import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, sep } from 'node:path';
import { expect, test } from 'vitest';

/** From the bottom up. A file may import from its own layer and from those before it. */
const LAYERS = [
  'sdk/protocol',
  'sdk',
  ...'crypto context ordering mempool consensus sealing execution storage replica snapshots epochs service peers audit explain explorer api explorer/page node simulation operator local proxy bench race cli'
    .split(' ')
    .map((folder) => `server/${folder}`),
];

const within = (path, folder) => path.startsWith(`${folder}/`);
const layerOf = (path) =>
  LAYERS.filter((folder) => within(path, folder))
    .sort()
    .at(-1);

const files = ['sdk', 'server']
  .flatMap((root) =>
    readdirSync(root, { recursive: true }).map((name) => join(root, name).replaceAll(sep, '/')),
  )
  .filter((path) => path.endsWith('.ts') && !within(path, 'sdk/dist'));

const imports = files.flatMap((file) =>
  [...readFileSync(file, 'utf8').matchAll(/(?:from |import[ (])'(\.[^']+)'/g)].map(([, target]) => [
    file,
    join(dirname(file), target).replaceAll(sep, '/'),
  ]),
);

test('every source file is in a layer', () => {
  expect(files.filter((file) => !layerOf(file))).toEqual([]);
});

test('no import points upwards', () => {
  expect(imports.length).toBeGreaterThan(files.length);
  const height = (path) => LAYERS.indexOf(layerOf(path));
  expect(imports.filter(([file, target]) => height(target) > height(file))).toEqual([]);
});

test('the read routes know nothing of a replica', () => {
  const needsReplica = (target) =>
    ['server/replica', 'server/peers', 'server/api/write'].some((folder) => within(target, folder));
  expect(imports.filter(([file, target]) => within(file, 'server/api/read') && needsReplica(target))).toEqual(
    [],
  );
});
