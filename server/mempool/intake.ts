// Decides when a command enters this replica's chain: from a client, from the held-back queue, or by relay.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { encode } from '../../sdk/protocol/codec.js';
import type { Command } from '../../sdk/protocol/command.js';
import type { Context } from '../context/context.js';
import {
  type Admission,
  type CommandRules,
  type Origin,
  type Refusal,
  refuse,
  slotConflict,
} from './admission.js';
import { Budget, type Shortage } from './budget.js';
import { writeEntry } from './log.js';
import { type Candidate, type Claim, claimOf, type Pool } from './pool.js';
import type { BodyStore } from './ports.js';
import type { ReceiveOrder } from './receive-order.js';

const ACCEPTED: Admission = { status: 'accepted' };
const HELD: Admission = { status: 'held' };

/** How long room is kept for an urgent command that is not sent again. */
const KEPT_ROOM_MS = 500;

function refuseForRoom(shortage: Shortage, heldBack: boolean): Refusal {
  const room = heldBack ? 'room for commands that wait for an earlier sequence number' : 'backlog';
  if (shortage === 'full') return refuse(heldBack ? 'held-back-full' : 'backlog-full', `the ${room} is full`);
  const client = shortage === 'proposer-share' ? 'key' : 'connection';
  return refuse(shortage, `this ${client} has filled its share of the ${room}`);
}

export class Intake {
  readonly heldBudget: Budget;
  /** Oldest first. */
  private readonly held = new Map<Candidate, { origin: Origin; expiresAtMs: number }>();
  /** In a certified log and not in this replica's chain, in the order of that discovery. */
  private readonly toRelay = new Set<Candidate>();
  private checkedVersion = -1;
  private roomKeptUntilMs: number | undefined;

  constructor(
    private readonly context: Context,
    private readonly pool: Pool,
    private readonly order: ReceiveOrder,
    private readonly rules: CommandRules,
    private readonly bodies: BodyStore,
  ) {
    const { heldBackCommands, heldBackBytes, clientShare } = context.tuning;
    this.heldBudget = new Budget({ commands: heldBackCommands, bytes: heldBackBytes }, clientShare);
  }

  /** Takes a well-formed command whose slot is not taken. */
  submit(command: Command, origin: Origin): Admission {
    const { pool, order } = this;
    const claim = claimOf(command);
    const known = pool.find(claim);
    if (known && (known.own || known.certified || this.held.has(known))) {
      const forged = this.rules.checkSignature(command);
      if (forged) return forged;
      if (known.bodyId === undefined) pool.store(known, command.body);
      // It takes its place now, ahead of commands that come later in this turn.
      if (this.toRelay.has(known)) this.logRun(known);
      // Whoever replayed it early, on a connection with no room, must not keep it waiting.
      else if (this.held.has(known) && this.tryToLog(known, origin)) this.logRun(this.successorOf(known));
      return this.held.has(known) ? HELD : ACCEPTED;
    }

    const rivals = pool.inSlot(claim.proposer, claim.sequence);
    if (rivals.some((rival) => rival.own || this.held.has(rival))) {
      return this.rules.checkSignature(command) ?? slotConflict(command);
    }

    // Room is checked before the signature, so that refusing a flood costs little.
    const heldBack = order.hasGapBefore(claim);
    const shortage = heldBack
      ? this.heldBudget.shortage(claim, origin.connection)
      : this.shortageFor(claim, origin);
    if (shortage) {
      const awaitedByVote = known !== undefined && known.bodyId === undefined;
      if (awaitedByVote && !this.rules.checkSignature(command)) pool.store(known, command.body);
      return refuseForRoom(shortage, heldBack);
    }
    const forged = this.rules.checkSignature(command);
    if (forged) return forged;

    const candidate = pool.obtain(claim);
    const entry = heldBack ? undefined : this.introduce(candidate, origin);
    if (candidate.bodyId === undefined) pool.store(candidate, command.body, heldBack, entry);
    else this.bodies.mark(candidate.bodyId, heldBack, entry);
    if (heldBack) this.hold(candidate, origin);
    else this.logRun(this.successorOf(candidate));
    return heldBack ? HELD : ACCEPTED;
  }

  hold(candidate: Candidate, origin: Origin): void {
    candidate.keepers++;
    this.heldBudget.charge(candidate, origin.connection);
    const expiresAtMs = this.context.nowMs + this.context.tuning.heldBackSeconds * 1000;
    this.held.set(candidate, { origin, expiresAtMs });
  }

  /** One command stuck below a quorum of logs halts all behind it, so every certified one must be logged. */
  relay(candidate: Candidate): void {
    if (!candidate.own) this.toRelay.add(candidate);
  }

  slotTaken(candidate: Candidate): void {
    this.order.backlog.refund(candidate);
    this.stopWaiting(candidate);
  }

  heldBackOf(proposer: Hex): Candidate[] {
    return this.pool.ofProposer(proposer).filter((candidate) => this.held.has(candidate));
  }

  advance(): void {
    if (this.roomKeptUntilMs !== undefined && this.context.isDue(this.roomKeptUntilMs)) {
      this.roomKeptUntilMs = undefined;
      this.checkedVersion = -1;
    }
    if (this.checkedVersion !== this.pool.version) {
      for (const candidate of this.toRelay) this.logRun(candidate);
      for (const candidate of this.held.keys()) this.logRun(candidate);
      this.checkedVersion = this.pool.version;
    }
    for (const [candidate, { expiresAtMs }] of this.held) {
      if (!this.context.isDue(expiresAtMs)) break;
      if (candidate.bodyId !== undefined) this.bodies.mark(candidate.bodyId, false, undefined);
      this.release(candidate);
    }
  }

  private shortageFor(claim: Claim, { connection, isUrgent }: Origin): Shortage | undefined {
    const shortage = this.order.backlog.shortage(claim, connection);
    if (!isUrgent) return this.roomKeptUntilMs === undefined ? shortage : 'full';
    if (shortage || this.roomKeptUntilMs !== undefined)
      this.roomKeptUntilMs = this.context.nowMs + (shortage ? KEPT_ROOM_MS : 0);
    return shortage;
  }

  private introduce(candidate: Candidate, origin: Origin): Uint8Array {
    this.order.unshared ||= !origin.sentToAll;
    return encode(this.order.append(candidate, undefined, origin.connection), writeEntry);
  }

  /** Logs a waiting command if it may be, and then those of its proposer that waited behind it. */
  private logRun(first: Candidate | undefined): void {
    for (let next = first; next && this.tryToLog(next); ) next = this.successorOf(next);
  }

  private successorOf({ proposer, sequence }: Candidate): Candidate | undefined {
    return this.pool
      .inSlot(proposer, sequence + 1)
      .find((next) => this.toRelay.has(next) || this.held.has(next));
  }

  private tryToLog(candidate: Candidate, origin = this.held.get(candidate)?.origin): boolean {
    const { order } = this;
    const { bodyId, loggedIn } = candidate;
    if (!candidate.own) {
      if (bodyId === undefined || order.hasGapBefore(candidate)) return false;
      const author = loggedIn.findIndex((number) => number > 0);
      if (author >= 0) {
        // A rival is relayed too, or neither might reach a quorum. Relay is free, as a limit would deadlock.
        const entry = order.append(candidate, { author, number: loggedIn[author] ?? 0 });
        this.bodies.mark(bodyId, false, encode(entry, writeEntry));
      } else {
        if (!origin || order.fills(candidate.proposer, candidate.sequence)) return false;
        if (this.shortageFor(candidate, origin)) return false;
        this.bodies.mark(bodyId, false, this.introduce(candidate, origin));
      }
    }
    this.stopWaiting(candidate);
    return true;
  }

  private stopWaiting(candidate: Candidate): void {
    this.toRelay.delete(candidate);
    this.release(candidate);
  }

  private release(candidate: Candidate): void {
    if (!this.held.delete(candidate)) return;
    this.heldBudget.refund(candidate);
    this.pool.letGo(candidate);
  }
}
