// The file that new members pass around: a restart, the signatures so far, and the cluster as it was.
import * as z from 'zod/mini';
import { equalBytes, fromHex, type Hex } from '../../../sdk/protocol/bytes.js';
import { hexField, parseDocument } from '../../../sdk/protocol/documents.js';
import { placeOf } from '../../../sdk/protocol/epochs/epoch.js';
import { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import {
  faultOfRestart,
  type Restart,
  restartIdOf,
  restartSchema,
  restartStatement,
} from '../../../sdk/protocol/epochs/restart.js';
import { FormatError, PhalanxError } from '../../../sdk/protocol/errors.js';
import { verifySignature } from '../../crypto/ed25519.js';
import { readWholeFile } from '../../node/files.js';

const schema = z.strictObject({
  format: z.literal(1, 'expected 1; a higher format needs a newer Phalanx'),
  epochId: hexField(32),
  restart: restartSchema,
  signatures: z.record(hexField(32), hexField(64)),
  cluster: z.looseObject({}),
});

/** The history travels beside the file. */
export const historyBeside = (path: string): string => `${path.replace(/\.json$/, '')}.db`;

export class RestartFile {
  readonly epochId: Hex;
  readonly statement: Uint8Array;
  /** By new member's key. */
  readonly signatures: Record<Hex, Hex> = {};

  static read(path: string): RestartFile {
    const content = parseDocument(schema, readWholeFile(path, 'Make one with "phalanx restart plan".'), path);
    const file = new RestartFile(
      Epochs.parse(content.cluster, verifySignature, `${path}: cluster`),
      content.restart,
    );
    const fault =
      file.epochId === content.epochId
        ? faultOfRestart(file.restart, file.epochs.newest)
        : `it hashes to ${file.epochId}`;
    if (fault) throw new FormatError(`${path}: the restart cannot be used: ${fault}`);
    for (const [key, signature] of Object.entries(content.signatures)) {
      if (
        placeOf(file.restart.plan.terms, key) < 0 ||
        !verifySignature(key, file.statement, fromHex(signature))
      )
        throw new FormatError(`${path}: signatures.${key}: it is no new member's signature of this restart`);
      file.signatures[key] = signature;
    }
    return file;
  }

  constructor(
    /** The newest of them is the one that is cut off. */
    readonly epochs: Epochs,
    readonly restart: Restart,
  ) {
    this.epochId = restartIdOf(restart);
    this.statement = restartStatement(restart);
  }

  /** Takes the signatures of a copy that was signed apart. */
  merge(other: RestartFile, path: string): void {
    if (!equalBytes(other.statement, this.statement)) throw new FormatError(`${path} holds another restart`);
    Object.assign(this.signatures, other.signatures);
  }

  get unsigned(): Hex[] {
    return this.restart.plan.terms.replicas.flatMap(({ key }) => (key in this.signatures ? [] : key));
  }

  /** The cluster's epochs, with the restart as the newest. */
  apply(): Epochs {
    const { restart, unsigned } = this;
    if (unsigned.length > 0) {
      throw new PhalanxError(
        'too-few-approvals',
        `every new member must sign, and these have not: ${unsigned.join(', ')}`,
        {
          remedy: 'Have each run "phalanx restart sign".',
        },
      );
    }
    const signatures = restart.plan.terms.replicas.map(({ key }) => this.signatures[key] as Hex);
    const epochs = this.epochs.copy();
    epochs.extendFromFile({ epoch: epochs.newest.epoch + 1, id: this.epochId, restart, signatures });
    return epochs;
  }

  toJSON(): object {
    const { epochId, restart, signatures } = this;
    return { format: 1, epochId, restart, signatures, cluster: this.epochs.toFile() };
  }
}
