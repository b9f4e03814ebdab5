// Today's code and each release behind one shape: { name, main, sdk }.
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import * as sdk from '../../sdk/index.js';
import { MAIN } from '../support/cli.js';
import { folderOf, RELEASES } from './build.js';

export const today = { name: 'today', main: MAIN, sdk };

export const releases = await Promise.all(
  RELEASES.map(async (release) => ({
    name: release.name,
    main: join(folderOf(release), 'dist/server/cli/main.js'),
    sdk: await import(pathToFileURL(join(folderOf(release), 'dist/sdk/index.js')).href),
  })),
);
