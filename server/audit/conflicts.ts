// Checks a served pair of statements, since a faulty replica would gladly frame an honest one.
import { equalBytes, type Hex, toHex } from '../../sdk/protocol/bytes.js';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { decode, type Reader } from '../../sdk/protocol/codec.js';
import { checkpointStatement } from '../../sdk/protocol/commitment.js';
import { readBallot, voteStatement } from '../consensus/hotstuff/block.js';
import type { Conflict, SignedStatement } from '../context/context.js';
import type { CertificateVerifier } from '../crypto/certificates.js';
import { verifySignature } from '../crypto/ed25519.js';
import { logStatement, readLogName } from '../mempool/log.js';
import type { ConflictProof } from './report.js';
import { Lie } from './sources.js';

/** The bytes of a statement after its tag and the cluster id. */
const FIELD_BYTES = { log: 41, vote: 88, checkpoint: 44 };

/** What the fields are about, and the one statement of this cluster that has them. */
function readFields(kind: Conflict['kind'], reader: Reader, cluster: Cluster): [string, Uint8Array] {
  switch (kind) {
    case 'log': {
      const log = { ...readLogName(reader, cluster.replicas.length), digest: reader.hex() };
      return [`logs as number ${log.number} of replica ${log.author}`, logStatement(cluster.id, log)];
    }
    case 'vote': {
      const ballot = readBallot(reader);
      return [`votes in round ${ballot.round}`, voteStatement(cluster.id, ballot)];
    }
    case 'checkpoint': {
      const checkpoint = { first: reader.u64(), count: reader.u32(), root: reader.hex() };
      return [`checkpoints from position ${checkpoint.first}`, checkpointStatement(cluster.id, checkpoint)];
    }
  }
}

const inHex = ({ statement, signature }: SignedStatement): { statement: Hex; signature: Hex } => ({
  statement: toHex(statement),
  signature: toHex(signature),
});

/** Throws unless the accused signed both, for this cluster, about one subject and with different content. */
export function proveConflict(
  conflict: Conflict,
  cluster: Cluster,
  verifier: CertificateVerifier,
): ConflictProof {
  const { kind, replica, first, second } = conflict;
  const key = cluster.replicas[replica]?.key;
  const [subject, other] = [first, second].map(({ statement, signature }) => {
    const fields = statement.subarray(-FIELD_BYTES[kind]);
    const [about, expected] = decode(fields, (reader) => readFields(kind, reader, cluster));
    const isSigned =
      kind === 'checkpoint'
        ? key !== undefined && verifySignature(key, statement, signature)
        : verifier.verifyShare(replica, statement, signature);
    return isSigned && equalBytes(statement, expected) ? about : undefined;
  });
  if (subject === undefined || subject !== other || equalBytes(first.statement, second.statement)) {
    throw new Lie(`accused replica ${replica} with ${kind} messages that prove nothing`);
  }
  const detail = `signed two different ${subject}`;
  return { kind: `conflicting-${kind}s`, replica, detail, first: inHex(first), second: inHex(second) };
}
