import type { Command } from 'commander';
import { registerApply } from './epoch/apply.js';
import { registerDeal } from './epoch/deal.js';
import { registerExport } from './epoch/export.js';
import { registerPlan } from './epoch/plan.js';
import { registerRekey } from './epoch/rekey.js';
import { registerSign } from './epoch/sign.js';
import { registerStatus } from './epoch/status.js';

export function register(program: Command): void {
  const epoch = program
    .command('epoch')
    .description('change the members, keys or terms of a running cluster');
  for (const add of [
    registerPlan,
    registerSign,
    registerApply,
    registerStatus,
    registerExport,
    registerRekey,
    registerDeal,
  ])
    add(epoch);
}
