// A client with curl reaches one replica. Left to relay, its command would be in the other logs a certificate later,
// and a faulty voter could get its own in first. So that replica sends it to all, as the SDK would have.

import type { Hex } from '../../sdk/protocol/bytes.js';
import { type Command, decodeCommand } from '../../sdk/protocol/command.js';
import { hasEnvelope } from '../../sdk/protocol/sealing/envelope.js';
import { Allowance } from '../context/allowance.js';
import type { Context } from '../context/context.js';
import type { Admission, CommandRules, Origin } from './admission.js';
import type { Intake } from './intake.js';
import type { Lead } from './lead.js';
import type { MempoolLink } from './messages.js';
import type { Pool } from './pool.js';
import type { ReceiveOrder } from './receive-order.js';

/** A gateway gathers requests while it is busy, so an honest one makes far fewer commands. */
const COMMANDS_A_MS = 0.25;
const BURST_COMMANDS = 64;
const BYTES_A_COMMAND = 64 * 1024;
const REQUESTS_A_COMMAND = 256;
/** Enough to bridge a lost one until it is relayed. More would gather, and then be logged in one burst. */
const MAX_HELD_BACK = 16;

export class Forwarder {
  private readonly allowances = new Map<number, Allowance>();
  private readonly lastSealed = new Map<number, Hex>();

  constructor(
    private readonly context: Context,
    private readonly link: MempoolLink,
    private readonly pool: Pool,
    private readonly rules: CommandRules,
    private readonly intake: Intake,
    private readonly order: ReceiveOrder,
    private readonly lead: Lead,
  ) {}

  /** Hands a client's command to intake, and sends it on if its origin asks for that. */
  submit(command: Command, origin: Origin): Admission {
    const admission = this.intake.submit(command, origin);
    if (!origin.forward || admission.status !== 'accepted') return admission;
    this.mark(command);
    this.link.broadcast({ kind: 'forward', body: command.body });
    return admission;
  }

  /** The peer counts as one connection, with that share of the backlog. What finds no room, or comes too fast, still comes by relay. */
  receive(peer: number, body: Uint8Array): void {
    const { context, pool, rules } = this;
    const allowance = this.allowances.get(peer) ?? new Allowance(COMMANDS_A_MS, BURST_COMMANDS);
    this.allowances.set(peer, allowance);
    if (allowance.waitMs(context.nowMs) > 0) return;
    allowance.spend(1 + body.length / BYTES_A_COMMAND, context.nowMs);
    const command = decodeCommand(context.cluster.id, body);
    allowance.spend(Math.floor(command.requestCount / REQUESTS_A_COMMAND), context.nowMs);
    if (pool.isTaken(command) || (rules.checkForm(command) ?? rules.checkSealing(command))) return;
    const connection = `peer/${peer}`;
    if (
      this.order.hasGapBefore(command) &&
      this.intake.heldBudget.usedBy(connection).commands >= MAX_HELD_BACK
    )
      return;
    // A peer that pushed this replica past its lead would hold up its logs, and have its own lead lifted.
    const { backlog } = this.order;
    const isSealed = hasEnvelope(body);
    if (this.lead.isUsedUpBy(backlog.usedBy(connection), backlog.used, isSealed || this.hasSealedFrom(peer)))
      return;
    const isNew = !pool.byDigest(command.digest);
    if (this.intake.submit(command, { connection, sentToAll: true }).status !== 'accepted') return;
    this.mark(command);
    if (isSealed) this.lastSealed.set(peer, command.digest);
    // Were the peer charged, a client could flood one honest replica to have its logs held up.
    context.wasHelped = isNew;
  }

  /** A log with one sealed command is weighed as if all were. */
  private hasSealedFrom(peer: number): boolean {
    const digest = this.lastSealed.get(peer);
    return digest !== undefined && this.pool.byDigest(digest) !== undefined;
  }

  private mark({ digest }: Command): void {
    const candidate = this.pool.byDigest(digest);
    if (candidate) candidate.isForwarded = true;
  }
}
