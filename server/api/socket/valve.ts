// Flow control for one client's socket. Reading a command only to refuse it costs a good part of what ordering it
// does, so a flood is left unread, in the client's own buffers, for as long as the replica is making room.
import type { WebSocket } from 'ws';
import type { Command } from '../../../sdk/protocol/command.js';
import type { Usage } from '../../mempool/budget.js';
import { ITEM_OVERHEAD_BYTES, type SocketMemory } from '../http/socket-memory.js';

/** What one connection may bring to a turn, so that votes and other clients do not queue behind a flood. */
const TURN_COMMANDS = 64;
const TURN_BYTES = 512 * 1024;
/** Heartbeats without an execution, after which no room is expected, and a client is read and refused. */
const PATIENT_BEATS = 5;

export interface ValveHost {
  handle(frame: Uint8Array): void;
  /** Whether the client's part of the backlog would be used up with these commands too. */
  isUsedUp(more: Usage): boolean;
}

export class Valve {
  private readonly forTurn: Usage = { commands: 0, bytes: 0 };
  private stuckBeats = 0;
  /** What was left of the chunk that was being read when the socket was paused. */
  private readonly parked: Uint8Array[] = [];
  private reopening: NodeJS.Immediate | undefined;

  constructor(
    private readonly socket: Pick<WebSocket, 'pause' | 'resume' | 'isPaused'>,
    private readonly memory: Pick<SocketMemory, 'park'>,
    private readonly host: ValveHost,
  ) {}

  pass(frame: Uint8Array): void {
    if (!this.socket.isPaused) this.host.handle(frame);
    else {
      this.parked.push(frame);
      this.memory.park(frame.length + ITEM_OVERHEAD_BYTES);
    }
  }

  /** They wait for a turn. */
  received(commands: readonly Command[]): void {
    this.count(commands, 1);
    if (this.holds) this.socket.pause();
  }

  /** They have had their turn. */
  submitted(commands: readonly Command[]): void {
    this.count(commands, -1);
    this.reopenSoon();
  }

  /** Call after each execution, whoever's commands it had. */
  progressed(): void {
    this.stuckBeats = 0;
    this.reopenSoon();
  }

  beat(): void {
    if (this.socket.isPaused) this.stuckBeats++;
    this.reopenSoon();
  }

  /** Reads on, so that the closing handshake is heard. */
  close(): void {
    while (this.unpark());
    this.socket.resume();
  }

  private count(commands: readonly Command[], sign: 1 | -1): void {
    this.forTurn.commands += sign * commands.length;
    for (const { body } of commands) this.forTurn.bytes += sign * body.length;
  }

  private get holds(): boolean {
    if (this.forTurn.commands >= TURN_COMMANDS || this.forTurn.bytes >= TURN_BYTES) return true;
    return this.stuckBeats < PATIENT_BEATS && this.host.isUsedUp(this.forTurn);
  }

  /** Not at once, since the caller may be in the middle of a turn. */
  private reopenSoon(): void {
    if (this.socket.isPaused) this.reopening ??= setImmediate(() => this.reopen());
  }

  private reopen(): void {
    this.reopening = undefined;
    while (!this.holds) {
      const frame = this.unpark();
      if (!frame) return void this.socket.resume();
      this.host.handle(frame);
    }
  }

  private unpark(): Uint8Array | undefined {
    const frame = this.parked.shift();
    if (frame) this.memory.park(-frame.length - ITEM_OVERHEAD_BYTES);
    return frame;
  }
}
