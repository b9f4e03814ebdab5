#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { reportError } from './output/errors.js';
import { checkRuntime, SIGNING, SIGNING_AND_SQLITE } from './runtime/check.js';
import type { NativeModule } from './runtime/native-modules.js';
import { stopWithNpx } from './runtime/npx.js';

interface CommandEntry {
  load(): Promise<{ register(program: Command): void }>;
  needs?: readonly NativeModule[];
}

/** In the order of the help. Only the command that is run is loaded, so that it starts quickly. */
const COMMANDS: Record<string, CommandEntry> = {
  dev: { load: () => import('./dev.js'), needs: SIGNING_AND_SQLITE },
  init: { load: () => import('./init.js'), needs: SIGNING },
  keygen: { load: () => import('./keygen.js'), needs: SIGNING },
  assemble: { load: () => import('./assemble.js'), needs: SIGNING },
  inspect: { load: () => import('./inspect.js') },
  address: { load: () => import('./address.js') },
  start: { load: () => import('./start.js'), needs: SIGNING_AND_SQLITE },
  submit: { load: () => import('./submit.js'), needs: SIGNING },
  proxy: { load: () => import('./proxy.js'), needs: SIGNING },
  tail: { load: () => import('./tail.js') },
  verify: { load: () => import('./verify.js') },
  explain: { load: () => import('./explain.js') },
  status: { load: () => import('./status.js') },
  epoch: { load: () => import('./epoch.js'), needs: SIGNING_AND_SQLITE },
  app: { load: () => import('./app.js'), needs: SIGNING_AND_SQLITE },
  backup: { load: () => import('./backup.js'), needs: SIGNING_AND_SQLITE },
  restore: { load: () => import('./restore.js'), needs: SIGNING_AND_SQLITE },
  compact: { load: () => import('./compact.js'), needs: SIGNING_AND_SQLITE },
  restart: { load: () => import('./restart.js'), needs: SIGNING_AND_SQLITE },
  audit: { load: () => import('./audit.js'), needs: SIGNING_AND_SQLITE },
  replay: { load: () => import('./replay.js') },
  simulate: { load: () => import('./simulate.js') },
  race: { load: () => import('./race.js'), needs: SIGNING_AND_SQLITE },
  bench: { load: () => import('./bench.js'), needs: SIGNING_AND_SQLITE },
};

async function main(): Promise<void> {
  stopWithNpx();
  const { version } = JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url), 'utf8'));
  const program = new Command('phalanx')
    .description('A Byzantine fault-tolerant, fair ordering service')
    .version(version)
    .showHelpAfterError('Add --help to see the usage.')
    .exitOverride();
  const named = Object.entries(COMMANDS).filter(([name]) => name === process.argv[2]);
  // The help loads every command, and some of them import sodium-native.
  checkRuntime(named[0] ? named[0][1].needs : SIGNING);
  const loaders = (named.length > 0 ? named : Object.entries(COMMANDS)).map(([, { load }]) => load());
  for (const module of await Promise.all(loaders)) module.register(program);
  await program.parseAsync();
}

// A reader that has seen enough, as in "phalanx tail | head", is no failure.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  process.exit(error.code === 'EPIPE' ? process.exitCode : reportError(error));
});

try {
  await main();
} catch (error) {
  process.exitCode = reportError(error);
}
