import { defineConfig } from 'vitest/config';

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
          exclude: ['test/{browser,release,slow}/**'],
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
