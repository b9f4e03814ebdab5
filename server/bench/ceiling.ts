// The throughput that the machine would give if a command cost only the work that no design can avoid.
import { randomBytes } from 'node:crypto';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { fromHex, sha256, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { signCommand, signingKey, verifySignature } from '../crypto/ed25519.js';
import { explainStorageError } from '../storage/database.js';
import { Store } from '../storage/store.js';

const SAMPLE_MS = 100;
const SAMPLES = 3;
const INSERTS_A_SYNC = 100;

/** CPU for one command, in microseconds. */
export type Costs = Record<'verify' | 'hash' | 'insert' | 'sign', number>;

export interface Ceiling {
  requestsPerSecond: number;
  cores: number;
  costsUs: Costs;
}

/** The median of a few samples, with system time. */
function cpuUs(action: () => void): number {
  const samples = Array.from({ length: SAMPLES }, () => {
    const [before, endMs] = [process.cpuUsage(), performance.now() + SAMPLE_MS];
    let runs = 0;
    for (; runs === 0 || performance.now() < endMs; runs++) action();
    const { user, system } = process.cpuUsage(before);
    return (user + system) / runs;
  });
  return samples.sort((a, b) => a - b)[SAMPLES >> 1] as number;
}

export function measureCosts(folder: string, batch: number, requestBytes: number): Costs {
  const key = signingKey(randomBytes(32));
  const { body, digest } = signCommand(
    ZERO_HASH,
    key,
    1,
    Array.from({ length: batch }, () => randomBytes(requestBytes)),
  );
  const message = fromHex(digest);
  const signature = key.sign(message);
  const store = Store.open(join(folder, 'ceiling.db'), { clusterId: ZERO_HASH, replica: 0 });
  const insertMany = (): void => {
    store.begin();
    for (let i = 0; i < INSERTS_A_SYNC; i++) store.bodies.write(body);
    store.sync();
  };
  try {
    return {
      verify: cpuUs(() => verifySignature(key.publicKey, message, signature)),
      hash: cpuUs(() => sha256(body)),
      insert: cpuUs(insertMany) / INSERTS_A_SYNC,
      sign: cpuUs(() => key.sign(message)),
    };
  } catch (error) {
    throw explainStorageError(error, store.database.name);
  } finally {
    store.close();
  }
}

/** Takes the mean of several measurements, since a machine's speed drifts. */
export function ceilingOf(measured: readonly Costs[], replicas: number, batch: number): Ceiling {
  const mean = (name: keyof Costs): number =>
    measured.reduce((sum, costs) => sum + costs[name], 0) / measured.length;
  const costsUs = { verify: mean('verify'), hash: mean('hash'), insert: mean('insert'), sign: mean('sign') };
  const { verify, hash, insert, sign } = costsUs;
  const commandUs = replicas * (verify + hash + insert) + hash + sign;
  const cores = availableParallelism();
  return { requestsPerSecond: Math.round((cores * batch * 1e6) / commandUs), cores, costsUs };
}
