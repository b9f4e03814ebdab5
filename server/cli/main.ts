#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { reportError } from './output/errors.js';

interface CommandModule {
  register(program: Command): void;
}

/** In the order of the help. Only the command that is run is loaded, so that it starts quickly. */
const COMMANDS: Record<string, () => Promise<CommandModule>> = {
  dev: () => import('./dev.js'),
  init: () => import('./init.js'),
  keygen: () => import('./keygen.js'),
  assemble: () => import('./assemble.js'),
  inspect: () => import('./inspect.js'),
  address: () => import('./address.js'),
  start: () => import('./start.js'),
  submit: () => import('./submit.js'),
  tail: () => import('./tail.js'),
  verify: () => import('./verify.js'),
  explain: () => import('./explain.js'),
  status: () => import('./status.js'),
  backup: () => import('./backup.js'),
  restore: () => import('./restore.js'),
  audit: () => import('./audit.js'),
  replay: () => import('./replay.js'),
  simulate: () => import('./simulate.js'),
  bench: () => import('./bench.js'),
};

async function main(): Promise<void> {
  const { version } = JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url), 'utf8'));
  const program = new Command('phalanx')
    .description('A Byzantine fault-tolerant, fair ordering service')
    .version(version)
    .showHelpAfterError('Add --help to see the usage.')
    .exitOverride();
  const named = Object.entries(COMMANDS).filter(([name]) => name === process.argv[2]);
  const loaders = (named.length > 0 ? named : Object.entries(COMMANDS)).map(([, load]) => load());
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
