// The file that operators pass around: a plan, the approvals so far, and the cluster that it changes.
import * as z from 'zod/mini';
import { equalBytes, fromHex, type Hex, toHex } from '../../sdk/protocol/bytes.js';
import { hexField, parseDocument } from '../../sdk/protocol/documents.js';
import { placeOf } from '../../sdk/protocol/epochs/epoch.js';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import {
  approvalStatement,
  epochIdOf,
  faultOfSequel,
  type Plan,
  parsePlan,
  planBytes,
  planSchema,
} from '../../sdk/protocol/epochs/plan.js';
import { encodeSwitch } from '../../sdk/protocol/epochs/switch.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { type SigningKey, verifySignature } from '../crypto/ed25519.js';
import { readWholeFile } from './files.js';

const schema = z.strictObject({
  format: z.literal(1, 'expected 1; a higher format needs a newer Phalanx'),
  epochId: hexField(32),
  plan: planSchema,
  needsDeal: z.optional(z.literal(true)),
  approvals: z.array(z.strictObject({ key: hexField(32), signature: hexField(64) })),
  cluster: z.looseObject({}),
});

export class PlanFile {
  readonly epochId: Hex;
  /** By member's key. */
  readonly approvals = new Map<Hex, Uint8Array>();
  private readonly bytes: Uint8Array;

  static read(path: string): PlanFile {
    const bytes = readWholeFile(path, 'Make one with "phalanx epoch plan".');
    const content = parseDocument(schema, bytes, path);
    const epochs = Epochs.parse(content.cluster, verifySignature, `${path}: cluster`);
    const file = new PlanFile(epochs, parsePlan(content.plan, `${path}: plan`), content.needsDeal);
    const fault = faultOfSequel(file.plan, epochs.newest);
    if (fault) throw new FormatError(`${path}: the plan cannot be used: ${fault}`);
    const remedy = 'A plan cannot be edited. Make a new one with "phalanx epoch plan".';
    if (file.epochId !== content.epochId)
      throw new FormatError(`${path}: epochId: the plan hashes to ${file.epochId}`, { remedy });
    for (const [index, { key, signature }] of content.approvals.entries()) {
      if (placeOf(epochs.newest, key) < 0 || !verifySignature(key, file.statement, fromHex(signature)))
        throw new FormatError(`${path}: approvals[${index}]: it is no member's signature of this plan`, {
          remedy,
        });
      file.approvals.set(key, fromHex(signature));
    }
    return file;
  }

  constructor(
    /** The plan follows the newest of them. */
    readonly epochs: Epochs,
    readonly plan: Plan,
    /** It is to have threshold certificates, whose keys are yet to be dealt. */
    readonly needsDeal = false,
  ) {
    this.epochId = epochIdOf(plan);
    this.bytes = planBytes(plan);
  }

  approve(key: SigningKey): void {
    this.approvals.set(key.publicKey, key.sign(this.statement));
  }

  /** Takes the approvals of a copy that was signed apart. */
  merge(other: PlanFile, path: string): void {
    if (!equalBytes(other.statement, this.statement)) throw new FormatError(`${path} holds another plan`);
    for (const [key, signature] of other.approvals) this.approvals.set(key, signature);
  }

  /** What replicas take: a switch without readies. */
  get request(): Uint8Array {
    const approvals = this.epochs.newest.replicas.flatMap(({ key }, place) => {
      const signature = this.approvals.get(key);
      return signature ? [{ place, signature }] : [];
    });
    return encodeSwitch({
      previous: this.plan.previous,
      epochId: this.epochId,
      plan: this.bytes,
      approvals,
      readies: [],
    });
  }

  toJSON(): object {
    const { epochId, plan, needsDeal } = this;
    const approvals = [...this.approvals].map(([key, signature]) => ({ key, signature: toHex(signature) }));
    return {
      format: 1,
      epochId,
      plan,
      needsDeal: needsDeal || undefined,
      approvals,
      cluster: this.epochs.toFile(),
    };
  }

  private get statement(): Uint8Array {
    return approvalStatement(this.epochId, this.bytes);
  }
}
