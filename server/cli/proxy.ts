// phalanx proxy: POST /v1/requests on loopback, sealed and verified by the SDK.
import type { Command } from 'commander';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { stopSignal, whenAborted } from '../local/stop-signal.js';
import { readEpochs } from '../node/files.js';
import { readKeyFile } from '../node/keys.js';
import { clusterOption, epochIdOption, jsonOption, wholeNumber } from './flags/options.js';
import { keyOption, padToOption } from './flags/sending.js';
import { print } from './output/stdout.js';
import { printJson, printWarning } from './output/terminal.js';

const DEFAULT_PROXY_PORT = 7390;

interface ProxyFlags {
  cluster: string;
  epochId?: string;
  port: number;
  key?: string;
  plain?: boolean;
  padTo?: number;
  wait: number;
  json?: boolean;
}

const REMEDIES: Record<string, string> = {
  'sealing-off': 'Add --plain to send requests that every replica can read before they are ordered.',
  'sealed-only': 'Leave --plain out.',
  'proposer-not-allowed': 'Give a listed key with --key.',
};

/** The terms are known only once the proxy has connected, and the SDK's remedies name its options, not these flags. */
function withFlags(error: unknown): never {
  const remedy = error instanceof PhalanxError && REMEDIES[error.code];
  throw remedy ? new PhalanxError(error.code, error.message, { remedy }) : error;
}

async function run(flags: ProxyFlags): Promise<void> {
  const cluster = readEpochs(flags.cluster).toFile();
  const key = flags.key === undefined ? undefined : readKeyFile(flags.key);
  const { port, padTo } = flags;
  const sealed = !flags.plain;
  const signal = stopSignal();
  const { startProxy } = await import('../proxy/proxy.js');
  const proxy = await startProxy({
    cluster,
    epochId: flags.epochId,
    key: key?.seed,
    sealed,
    padTo,
    port,
    waitMs: flags.wait * 1000,
    signal,
  }).catch(withFlags);
  try {
    const { url, proposer, members } = proxy;
    if (flags.json) printJson({ url, proposer, sealed });
    else {
      print(`Sending ${sealed ? 'sealed' : 'plain'} requests to ${members} replicas, as ${proposer}.`);
      print(`\n  curl -d 'hello' ${url}/v1/requests\n\nCtrl-C stops it.`);
    }
    const failure = await Promise.race([proxy.failure, whenAborted(signal)]);
    if (failure) throw failure;
  } finally {
    if (!(await proxy.close()))
      printWarning('some requests have no outcome yet; those that got 202 may still commit, or may be lost');
  }
}

export function register(program: Command): void {
  program
    .command('proxy')
    .description('serve POST /v1/requests on loopback; it seals each request, and trusts no replica')
    .option(
      '--port <port>',
      'the port on 127.0.0.1; 0 takes a free one',
      wholeNumber(0, 65_535),
      DEFAULT_PROXY_PORT,
    )
    .addOption(keyOption())
    .option('--plain', 'do not seal, as in a cluster whose sealing is off')
    .addOption(padToOption().conflicts('plain'))
    .option('--wait <seconds>', 'how long a request waits for its commit', wholeNumber(1, 600), 15)
    .addOption(clusterOption())
    .addOption(epochIdOption())
    .addOption(jsonOption())
    .action(run);
}
