// What a replica answers to a client's command, and the checks that need no state.

import { fromHex, type Hex } from '../../sdk/protocol/bytes.js';
import { MAX_COMMAND_BYTES, sealingOf } from '../../sdk/protocol/cluster.js';
import { type Command, exceededLimit, signatureOf } from '../../sdk/protocol/command.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { hasEnvelope } from '../../sdk/protocol/sealing/envelope.js';
import { Switches } from '../context/switches.js';
import { verifySignature } from '../crypto/ed25519.js';
import { VerifiedCache } from '../crypto/verified-cache.js';

export interface Origin {
  /** Names the connection, which has a share of the backlog. */
  connection?: string;
  /** The client is known to send to every replica. Otherwise peers fetch the body at once. */
  sentToAll: boolean;
  /** This replica made the command for a client of its own, and sends it to its peers as that client would. */
  forward?: boolean;
  /** If it finds the backlog full, the next room is kept for it. Its sender tries again soon. */
  isUrgent?: boolean;
  /** A replica that has left had accepted it. Like a carried command, it gets its position even if it is not sealed. */
  isHandedOver?: boolean;
}

export type RefusalCode =
  | 'bad-signature'
  | 'too-large'
  | 'proposer-not-allowed'
  | 'slot-conflict'
  | 'backlog-full'
  | 'held-back-full'
  | 'proposer-share'
  | 'connection-share'
  | 'sealed-only'
  | 'recovering'
  | 'retired'
  | 'pruned';

export interface Refusal {
  status: 'refused';
  code: RefusalCode;
  detail: string;
}

export type Admission =
  /** Stored, now or earlier. `held` waits for an earlier sequence number, or for room. */
  { status: 'accepted' | 'held' } | { status: 'committed'; position: number } | Refusal;

export const refuse = (code: RefusalCode, detail: string): Refusal => ({ status: 'refused', code, detail });

export const SEALED_ONLY: Refusal = refuse('sealed-only', 'only sealed commands are taken here');

export const slotConflict = ({ sequence }: Command): Refusal =>
  refuse('slot-conflict', `this proposer has another command with sequence ${sequence}`);

/** Not a conflict, which would invite a second copy of requests that may have run. */
export const slotPruned = ({ sequence }: Pick<Command, 'sequence'>): Refusal =>
  refuse('pruned', `sequence ${sequence} of this proposer is used, and this replica has pruned its outcome`);

/** The rules for a valid command. Voters apply them too, so a faulty replica cannot wave one through. */
export class CommandRules {
  private readonly allowed: Set<Hex> | undefined;
  /** Under load a command often comes twice: from its client and from a peer, or again after a refusal. */
  private readonly verified = new VerifiedCache();

  constructor(
    private readonly cluster: Epoch,
    private readonly switches = new Switches(cluster),
  ) {
    this.allowed = cluster.proposers && new Set(cluster.proposers);
  }

  /** The cheap checks. A switch is exempt, or a cluster's own terms could keep it from changing them. */
  checkForm(command: Command): Refusal | undefined {
    const refusal = this.checkTerms(command);
    return refusal && !this.isSwitch(command) ? refusal : undefined;
  }

  private isSwitch({ proposer, body }: Command): boolean {
    return body.length <= MAX_COMMAND_BYTES && this.switches.in(proposer, () => body)?.isCurrent === true;
  }

  private checkTerms(command: Command): Refusal | undefined {
    const excess = exceededLimit(command, this.cluster.limits);
    if (excess) return refuse('too-large', excess);
    if (this.allowed?.has(command.proposer) === false) {
      return refuse(
        'proposer-not-allowed',
        `the cluster's list of proposers does not hold ${command.proposer}`,
      );
    }
    return undefined;
  }

  /** Only for intake. A vote or a relay that looked at this could halt the order behind a faulty replica's entry. */
  checkSealing(command: Command): Refusal | undefined {
    const mustSeal = sealingOf(this.cluster) === 'required';
    return mustSeal && !hasEnvelope(command.body) && !this.isSwitch(command) ? SEALED_ONLY : undefined;
  }

  checkSignature(command: Command): Refusal | undefined {
    const [digest, signature] = [fromHex(command.digest), signatureOf(command)];
    // The digest covers the proposer, so the cache needs no signer.
    if (this.verified.check(0, digest, signature, () => verifySignature(command.proposer, digest, signature)))
      return undefined;
    return refuse('bad-signature', `the signature is not the proposer's for cluster ${this.cluster.id}`);
  }
}
