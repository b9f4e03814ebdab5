// Tells a switch from an ordinary command. It follows from the signed bytes and the epochs so far, so all replicas agree.
import { equalBytes, fromHex, type Hex, sha256 } from '../../sdk/protocol/bytes.js';
import { COMMAND_HEADER_BYTES, requestsOf } from '../../sdk/protocol/command.js';
import { type Epoch, placeOf, type Verify } from '../../sdk/protocol/epochs/epoch.js';
import { type Plan, parsePlan } from '../../sdk/protocol/epochs/plan.js';
import { decodeSwitch, SWITCH_TAG, signedPlan } from '../../sdk/protocol/epochs/switch.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { verifySignature } from '../crypto/ed25519.js';

/** A faulty member can send one true switch in any number of commands, so what was checked is remembered. */
const MAX_REMEMBERED = 4096;
const FIRST_REQUEST_AT = COMMAND_HEADER_BYTES + 4;

export interface SignedSwitch {
  epochId: Hex;
  plan: Plan;
  /** It would end this epoch, and not an earlier one. */
  isCurrent: boolean;
}

export class Switches {
  private readonly byId = new Map<Hex, Epoch>();
  private readonly members = new Set<Hex>();
  private readonly verified = new Set<Hex>();
  private readonly plans = new Map<Hex, Plan>();

  constructor(private readonly epoch: Epoch) {
    for (let past: Epoch | undefined = epoch; past; past = past.previous) {
      this.byId.set(past.epochId, past);
      for (const { key } of past.replicas) this.members.add(key);
    }
  }

  /** Undefined for an ordinary command, which one without all its signatures is. */
  in(proposer: Hex, readBody: () => Uint8Array): SignedSwitch | undefined {
    if (!this.members.has(proposer)) return undefined;
    const body = readBody();
    if (!equalBytes(body.subarray(FIRST_REQUEST_AT, FIRST_REQUEST_AT + SWITCH_TAG.length), SWITCH_TAG))
      return undefined;
    try {
      const requests = requestsOf(body);
      const change = decodeSwitch(requests[0] as Uint8Array);
      const ended = this.byId.get(change.previous);
      if (requests.length > 1 || !ended || placeOf(ended, proposer) < 0) return undefined;
      const plan = signedPlan(change, ended, this.verify, (bytes) => this.parse(bytes as Uint8Array));
      return { epochId: change.epochId, plan, isCurrent: ended === this.epoch };
    } catch (error) {
      if (error instanceof FormatError) return undefined;
      throw error;
    }
  }

  private readonly verify: Verify = (key, message, signature) => {
    const name = sha256(fromHex(key), signature, message);
    if (this.verified.has(name)) return true;
    if (!verifySignature(key, message, signature)) return false;
    if (this.verified.size >= MAX_REMEMBERED) this.verified.clear();
    this.verified.add(name);
    return true;
  };

  /** Only plans that a quorum has approved get here, so they are few. */
  private parse(bytes: Uint8Array): Plan {
    const name = sha256(bytes);
    const plan = this.plans.get(name) ?? parsePlan(bytes);
    this.plans.set(name, plan);
    return plan;
  }
}
