// phalanx proxy: POST /v1/requests on loopback, sealed and verified by the SDK.
import type { Command } from 'commander';
import { type Cluster, sealingOf } from '../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { stopSignal, whenAborted } from '../local/stop-signal.js';
import { readClusterFile } from '../node/files.js';
import { readKeyFile } from '../node/keys.js';
import { clusterOption, jsonOption, wholeNumber } from './flags/options.js';
import { keyOption, padToOption } from './flags/sending.js';
import { print } from './output/stdout.js';
import { printJson, printWarning } from './output/terminal.js';

const DEFAULT_PROXY_PORT = 7390;

interface ProxyFlags {
  cluster: string;
  port: number;
  key?: string;
  plain?: boolean;
  padTo?: number;
  wait: number;
  json?: boolean;
}

/** Every request would fail, so the proxy does not start. */
function checkTerms(cluster: Cluster, publicKey: string | undefined, isPlain: boolean): void {
  if (sealingOf(cluster) === 'off' && !isPlain) {
    throw new PhalanxError('sealing-off', 'sealing is off in this cluster', {
      remedy: 'Add --plain to send requests that every replica can read before they are ordered.',
    });
  }
  if (sealingOf(cluster) === 'required' && isPlain)
    throw new PhalanxError('sealed-only', 'this cluster takes only sealed commands', {
      remedy: 'Leave --plain out.',
    });
  if (!cluster.proposers || cluster.proposers.includes(publicKey ?? '')) return;
  const message = `only listed keys may propose in this cluster${publicKey ? `, and ${publicKey} is not one` : ''}`;
  throw new PhalanxError('proposer-not-allowed', message, { remedy: 'Give a listed key with --key.' });
}

async function run(flags: ProxyFlags): Promise<void> {
  const cluster = readClusterFile(flags.cluster);
  const key = flags.key === undefined ? undefined : readKeyFile(flags.key);
  const { port, padTo } = flags;
  const sealed = !flags.plain;
  checkTerms(cluster, key?.publicKey, !sealed);
  const signal = stopSignal();
  const { startProxy } = await import('../proxy/proxy.js');
  const proxy = await startProxy({
    cluster,
    key: key?.seed,
    sealed,
    padTo,
    port,
    waitMs: flags.wait * 1000,
    signal,
  });
  try {
    const { url, proposer } = proxy;
    if (flags.json) printJson({ url, proposer, sealed });
    else {
      print(
        `Sending ${sealed ? 'sealed' : 'plain'} requests to ${cluster.replicas.length} replicas, as ${proposer}.`,
      );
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
    .addOption(jsonOption())
    .action(run);
}
