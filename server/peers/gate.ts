// Bounds what connections that have proved nothing yet can cost. A flood may still crowd a member out of
// this port, but replicas dial each other, so the link then comes up from this side.
import type { Socket } from 'node:net';
import { HANDSHAKE_TIMEOUT_MS } from './wire.js';

export const MAX_WAITING = 256;
const HANDSHAKES_A_SECOND = 200;
const HANDSHAKES_A_SECOND_AN_ADDRESS = 50;

interface Waiting {
  socket: Socket;
  address: string;
  timer: NodeJS.Timeout;
}

/** TLS wraps a socket in another, and the two have only their ends in common. */
const endsOf = (socket: Socket): string =>
  `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;

export class Gate {
  private readonly waiting = new Map<string, Waiting>();
  private readonly begun = new Map<string, number>();
  private begunInAll = 0;
  private secondEndsAtMs = 0;

  /** Whether a new connection may start a handshake. It is closed unless `pass` follows in time. */
  admit(socket: Socket): boolean {
    const address = socket.remoteAddress;
    if (address === undefined || !this.withinRate(address)) return false;
    if (this.waiting.size >= MAX_WAITING) this.evict();
    const ends = endsOf(socket);
    const timer = setTimeout(() => socket.destroy(), HANDSHAKE_TIMEOUT_MS);
    this.waiting.set(ends, { socket, address, timer });
    socket.once('close', () => {
      clearTimeout(timer);
      if (this.waiting.get(ends)?.socket === socket) this.waiting.delete(ends);
    });
    return true;
  }

  pass(socket: Socket): void {
    const ends = endsOf(socket);
    clearTimeout(this.waiting.get(ends)?.timer);
    this.waiting.delete(ends);
  }

  close(): void {
    for (const { socket } of this.waiting.values()) socket.destroy();
  }

  private withinRate(address: string): boolean {
    const nowMs = performance.now();
    if (nowMs >= this.secondEndsAtMs) {
      this.secondEndsAtMs = nowMs + 1000;
      this.begun.clear();
      this.begunInAll = 0;
    }
    const begun = this.begun.get(address) ?? 0;
    if (begun >= HANDSHAKES_A_SECOND_AN_ADDRESS || this.begunInAll >= HANDSHAKES_A_SECOND) return false;
    this.begun.set(address, begun + 1);
    this.begunInAll++;
    return true;
  }

  /** Closes the oldest connection of the address that has most. */
  private evict(): void {
    const counts = new Map<string, number>();
    for (const { address } of this.waiting.values()) counts.set(address, (counts.get(address) ?? 0) + 1);
    const most = Math.max(...counts.values());
    for (const [ends, { socket, address }] of this.waiting) {
      if (counts.get(address) !== most) continue;
      this.waiting.delete(ends);
      socket.destroy();
      return;
    }
  }
}
