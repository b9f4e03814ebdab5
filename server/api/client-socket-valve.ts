// Flow control for clients' sockets. Reading a command only to refuse it costs a good part of what ordering it does,
// so a flood is left unread, in the client's own buffers, for as long as the replica is making room.
import type { WebSocket } from 'ws';
import type { Limits } from '../../sdk/protocol/cluster.js';
import type { Command } from '../../sdk/protocol/command.js';
import { ITEM_OVERHEAD_BYTES, type SocketMemory } from './socket-memory.js';

/** The parts of the backlog that sockets divide among them. More bytes would only make the waves long. */
const COMMANDS_PART = 3 / 8;
const BYTES_PART = 1 / 4;
/** What one connection may bring to a turn, so that votes and other clients do not queue behind a flood. */
const TURN_COMMANDS = 64;
const TURN_BYTES = 512 * 1024;
/** Heartbeats without an execution, after which no room is expected, and a client is read and refused. */
const PATIENT_BEATS = 5;

class Tally {
  commands = 0;
  bytes = 0;

  add(bytes: number, sign: 1 | -1): void {
    this.commands += sign;
    this.bytes += sign * bytes;
  }
}

/** What all sockets have brought that is not executed yet. */
export class Inflow {
  readonly total = new Tally();
  /** The connections that have a part in it. */
  senders = 0;

  constructor(private readonly limits: Pick<Limits, 'backlogCommands' | 'backlogBytes'>) {}

  /**
   * Once half the room is taken, each gets an equal part. Every replica then stops at about the same command of a
   * client, so few bodies have to be fetched.
   */
  isOverShare(own: Tally): boolean {
    return this.partOf(this.total) >= 1 / 2 && this.partOf(own) * Math.max(2, this.senders) >= 1;
  }

  private partOf({ commands, bytes }: Tally): number {
    const { backlogCommands, backlogBytes } = this.limits;
    return Math.max(commands / (backlogCommands * COMMANDS_PART), bytes / (backlogBytes * BYTES_PART));
  }
}

export class Valve {
  /** The size of each command that was read and may yet be executed, by sequence number. */
  private readonly open = new Map<number, number>();
  private readonly own = new Tally();
  private readonly forTurn = new Tally();
  private stuckBeats = 0;
  /** What was left of the chunk that was being read when the socket was paused. */
  private unread: Uint8Array[] = [];
  private reopening: NodeJS.Immediate | undefined;

  constructor(
    private readonly socket: Pick<WebSocket, 'pause' | 'resume' | 'isPaused'>,
    private readonly memory: Pick<SocketMemory, 'park'>,
    private readonly inflow: Inflow,
    private readonly handle: (frame: Uint8Array) => void,
  ) {}

  pass(frame: Uint8Array): void {
    if (!this.socket.isPaused) this.handle(frame);
    else {
      this.unread.push(frame);
      this.memory.park(frame.length + ITEM_OVERHEAD_BYTES);
    }
  }

  /** They wait for a turn. */
  received(commands: readonly Command[]): void {
    for (const { sequence, body } of commands) {
      this.forTurn.add(body.length, 1);
      if (this.open.has(sequence)) continue;
      if (this.open.size === 0) this.inflow.senders++;
      this.open.set(sequence, body.length);
      this.count(body.length, 1);
    }
    if (this.holds) this.socket.pause();
  }

  /** They have had their turn. */
  submitted(commands: readonly Command[]): void {
    for (const { body } of commands) this.forTurn.add(body.length, -1);
    this.reopenSoon();
  }

  /** The slot is executed, or the command was not taken into the backlog. */
  release(sequence: number): void {
    const bytes = this.open.get(sequence);
    if (bytes === undefined) return;
    this.open.delete(sequence);
    if (this.open.size === 0) this.inflow.senders--;
    this.count(bytes, -1);
  }

  /** Call after each execution, whoever's commands it had. */
  progressed(): void {
    this.stuckBeats = 0;
    this.reopenSoon();
  }

  beat(): void {
    this.stuckBeats = this.open.size > 0 ? this.stuckBeats + 1 : 0;
    this.reopenSoon();
  }

  /** Reads on, so that the closing handshake is heard. */
  close(): void {
    for (const sequence of this.open.keys()) this.release(sequence);
    this.unread = [];
    this.socket.resume();
  }

  private count(bytes: number, sign: 1 | -1): void {
    this.own.add(bytes, sign);
    this.inflow.total.add(bytes, sign);
  }

  private get holds(): boolean {
    if (this.forTurn.commands >= TURN_COMMANDS || this.forTurn.bytes >= TURN_BYTES) return true;
    return this.stuckBeats < PATIENT_BEATS && this.inflow.isOverShare(this.own);
  }

  /** Not at once, since the caller may be in the middle of a turn. */
  private reopenSoon(): void {
    if (this.socket.isPaused) this.reopening ??= setImmediate(() => this.reopen());
  }

  private reopen(): void {
    this.reopening = undefined;
    while (!this.holds) {
      const frame = this.unread.shift();
      if (!frame) return void this.socket.resume();
      this.memory.park(-frame.length - ITEM_OVERHEAD_BYTES);
      this.handle(frame);
    }
  }
}
