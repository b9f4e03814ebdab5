import { randomBytes } from 'node:crypto';
import { clusterId, DEFAULT_LIMITS } from '../../sdk/protocol/cluster.js';
import { signingKey } from '../../server/crypto/ed25519.js';
import { createScheme, dealThresholdKeys } from '../../server/crypto/scheme.js';

/** A cluster file with every member's keys, and nothing running. */
export function makeMembers(certificates = 'ed25519', replicas = 4) {
  const keys = Array.from({ length: replicas }, () => signingKey(randomBytes(32)));
  const dealt = certificates === 'bls-threshold' ? dealThresholdKeys(replicas) : undefined;
  const contents = {
    format: 1,
    nonce: randomBytes(32).toString('hex'),
    strategy: 'anchor',
    certificates,
    groupKey: dealt?.groupKey,
    application: 'none',
    limits: DEFAULT_LIMITS,
    replicas: keys.map(({ publicKey }, i) => ({
      key: publicKey,
      shareKey: dealt?.shares[i].shareKey,
      api: 'http://127.0.0.1:1',
      peer: 'wss://127.0.0.1:1',
    })),
  };
  const cluster = { ...contents, id: clusterId(contents) };
  const schemes = keys.map((key, i) => createScheme(cluster, i, key, dealt?.shares[i].secret));
  const sharesOf = (statement, signers) => new Map(signers.map((i) => [i, schemes[i].share(statement)]));
  const certify = (statement, signers) => schemes[0].combine(statement, sharesOf(statement, signers));
  return { cluster, keys, dealt, schemes, sharesOf, certify };
}
