// Four replica processes in a temporary folder, for the scripts that measure.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { LocalCluster } from '../dist/server/bench/local-cluster.js';

export async function withLocalCluster({ flags = [], ...plan }, measure) {
  const folder = mkdtempSync(join(tmpdir(), 'phalanx-measure-'));
  const whole = { replicas: 4, certificates: 'ed25519', baseline: false, ...plan };
  const local = await LocalCluster.create(folder, whole, new AbortController());
  try {
    await local.start(local.running, flags);
    await measure(local, folder);
  } finally {
    await local.stop();
    rmSync(folder, { recursive: true, force: true });
  }
}
