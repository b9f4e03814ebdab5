#!/usr/bin/env node
import { Command } from 'commander';

await new Command('phalanx').description('A Byzantine fault-tolerant, fair ordering service').parseAsync();
