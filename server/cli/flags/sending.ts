// The flags that say how `submit` and `proxy` send requests.
import { Option } from 'commander';
import { MAX_COMMAND_BYTES } from '../../../sdk/protocol/cluster.js';
import { wholeNumber } from './options.js';

export const keyOption = (): Option =>
  new Option('--key <file>', "the proposer's key, from keygen (default: a fresh one)");

export const padToOption = (): Option =>
  new Option('--pad-to <bytes>', 'pad each sealed command to at least this size').argParser(
    wholeNumber(0, MAX_COMMAND_BYTES),
  );
