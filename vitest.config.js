import { defineConfig } from 'vitest/config';

/** The slowest files. They run in `npm run test:long`, so that `npm test` stays quick. */
const LONG = [
  'api/{epochs,flood,subscribe}',
  'applications/{dev,divergence,mistakes,upgrade}',
  'audit/cluster',
  'bench/*',
  'cli/{after-changes,dev,forming,interrupted,status,terms}',
  'epochs/{disaster,guide,members}',
  'node/{processes,refusals}',
  'ordering/promises',
  'protocol/rules',
  'pruning/*',
  'race/*',
  'resilience/*',
  'runtime/{native-modules,npm-start}',
  'sdk/{cli,dead-ends,epochs,same-bytes,subscribe}',
  'simulation/processes',
  'simulator/*',
  'storage/released-formats',
].map((name) => `test/${name}.test.ts`);

export default defineConfig({
  test: {
    testTimeout: 120_000,
    hookTimeout: 120_000,
    projects: [
      {
        extends: true,
        test: {
          name: 'main',
          include: ['test/**/*.test.ts'],
          exclude: ['test/{browser,release,slow}/**', ...LONG],
        },
      },
      {
        extends: true,
        test: {
          name: 'long',
          include: LONG,
          // Transformed, the hundreds of bundles with a planted bug would fill the heap.
          server: { deps: { external: [/\/\.bundles\//] } },
        },
      },
      { extends: true, test: { name: 'browser', include: ['test/browser/**/*.test.ts'] } },
      {
        extends: true,
        test: {
          name: 'release',
          include: ['test/release/**/*.test.ts'],
          globalSetup: 'test/release/build.js',
          testTimeout: 300_000,
          // A released SDK is run by Node as it was built, not transformed.
          server: { deps: { external: [/\/\.cache\/releases\//] } },
        },
      },
      { extends: true, test: { name: 'slow', include: ['test/slow/**/*.test.ts'] } },
    ],
  },
});
