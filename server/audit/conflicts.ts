// Checks a served pair of statements, since a faulty replica would gladly frame an honest one.
import { equalBytes, type Hex, toHex } from '../../sdk/protocol/bytes.js';
import { decode, type Reader } from '../../sdk/protocol/codec.js';
import { checkpointStatement } from '../../sdk/protocol/commitment.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { readBallot, voteStatement } from '../consensus/hotstuff/block.js';
import type { Conflict, SignedStatement } from '../context/context.js';
import type { CertificateVerifier } from '../crypto/certificates.js';
import { verifySignature } from '../crypto/ed25519.js';
import { logStatement, readLogName } from '../mempool/log.js';
import { type ConflictProof, inEpoch } from './report.js';
import { Lie } from './sources.js';

/** The bytes of a statement after its tag and the id of its epoch or cluster. */
const FIELD_BYTES = { log: 41, vote: 88, checkpoint: 44 };

/** What the fields are about, and the one statement of this epoch that has them. */
function readFields(kind: Conflict['kind'], reader: Reader, epoch: Epoch): [string, Uint8Array] {
  switch (kind) {
    case 'log': {
      const log = { ...readLogName(reader, epoch.replicas.length), digest: reader.hex() };
      return [
        `logs as number ${log.number} of replica ${epoch.numbers[log.author]}`,
        logStatement(epoch.epochId, log),
      ];
    }
    case 'vote': {
      const ballot = readBallot(reader);
      return [`votes in round ${ballot.round}`, voteStatement(epoch.epochId, ballot)];
    }
    case 'checkpoint': {
      const checkpoint = { first: reader.u64(), count: reader.u32(), root: reader.hex() };
      return [`checkpoints from position ${checkpoint.first}`, checkpointStatement(epoch.id, checkpoint)];
    }
  }
}

const inHex = ({ statement, signature }: SignedStatement): { statement: Hex; signature: Hex } => ({
  statement: toHex(statement),
  signature: toHex(signature),
});

/** Throws unless the accused signed both, for this epoch, about one subject and with different content. It is named by its number. */
export function proveConflict(
  conflict: Conflict,
  epoch: Epoch,
  verifier: CertificateVerifier,
): ConflictProof {
  const { kind, replica, first, second } = conflict;
  const place = epoch.numbers.indexOf(replica);
  const key = epoch.replicas[place]?.key;
  if (key === undefined) throw new Lie(`accused replica ${replica}, which is no member${inEpoch(epoch)}`);
  const [subject, other] = [first, second].map(({ statement, signature }) => {
    const fields = statement.subarray(-FIELD_BYTES[kind]);
    const [about, expected] = decode(fields, (reader) => readFields(kind, reader, epoch));
    const isSigned =
      kind === 'checkpoint'
        ? verifySignature(key, statement, signature)
        : verifier.verifyShare(place, statement, signature);
    return isSigned && equalBytes(statement, expected) ? about : undefined;
  });
  if (subject === undefined || subject !== other || equalBytes(first.statement, second.statement)) {
    throw new Lie(`accused replica ${replica} with ${kind} messages that prove nothing`);
  }
  const detail = `signed two different ${subject}${inEpoch(epoch)}`;
  return {
    kind: `conflicting-${kind}s`,
    replica,
    epoch: epoch.epoch,
    detail,
    first: inHex(first),
    second: inHex(second),
  };
}
