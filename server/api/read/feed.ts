// Sends commitments to JSON subscribers. Each is only a cursor over the database, so history and live are one
// stream with no switch between them, and one that stops reading holds no more than its last write.

import type { WebSocket } from 'ws';
import { DamageError } from '../../context/damage.js';
import type { CommitmentBatch } from '../../execution/commitment-chain.js';
import { PrunedError } from '../../storage/floor.js';
import type { SocketMemory } from '../http/socket-memory.js';
import type { Client } from '../scheduling/fair-queue.js';
import type { Queues } from '../scheduling/queues.js';
import type { Encoding } from './bytes-json.js';
import { commitmentJson } from './commitment-json.js';
import type { History } from './history.js';

/** A write ends with the commitment that reaches either limit. */
const WRITE_BYTES = 64 * 1024;
const WRITE_FRAMES = 256;
/** Recent frames, so that subscribers at the same place share one encoding and one copy. */
const CACHE_BYTES = 4 * 2 ** 20;
const CLOSE_INTERNAL_ERROR = 1011;
/** After HTTP's 410, in the range that is left to applications. */
export const CLOSE_PRUNED = 4410;

interface Subscriber {
  socket: WebSocket;
  client: Client;
  memory: SocketMemory;
  encoding: Encoding;
  next: number;
  /** A write is queued, or has not left yet. */
  writing: boolean;
}

export class Feed {
  private position: number;
  private readonly subscribers = new Set<Subscriber>();
  private readonly frames = new Map<string, Buffer>();
  private cachedBytes = 0;

  constructor(
    private readonly history: History,
    private readonly queues: Queues,
    private readonly heartbeatMs: number,
  ) {
    this.position = history.position;
    history.on('executed', this.executed);
    history.on('pruned', this.reached);
  }

  add(
    client: Client,
    socket: WebSocket,
    memory: SocketMemory,
    from: number | undefined,
    encoding: Encoding,
  ): void {
    const subscriber = { client, socket, memory, encoding, next: from ?? this.position + 1, writing: false };
    const heartbeats = setInterval(() => {
      if (subscriber.writing) return;
      this.write(subscriber, [Buffer.from(`{"type":"heartbeat","position":${this.position}}`)]);
    }, this.heartbeatMs);
    socket.on('close', () => {
      clearInterval(heartbeats);
      this.subscribers.delete(subscriber);
    });
    this.subscribers.add(subscriber);
    this.wake(subscriber);
  }

  close(): void {
    this.history.off('executed', this.executed);
    this.history.off('pruned', this.reached);
    this.subscribers.clear();
  }

  private readonly executed = ({ checkpoint }: CommitmentBatch): void =>
    this.reached(checkpoint.first + checkpoint.count - 1);

  private readonly reached = (position: number): void => {
    if (position <= this.position) return;
    this.position = position;
    for (const subscriber of this.subscribers) this.wake(subscriber);
  };

  private wake(subscriber: Subscriber): void {
    if (subscriber.writing || subscriber.next > this.position || !this.subscribers.has(subscriber)) return;
    subscriber.writing = true;
    this.queues.reads.push(subscriber.client, () => this.serve(subscriber));
  }

  private serve(subscriber: Subscriber): void {
    if (!this.subscribers.has(subscriber)) return;
    try {
      const frames = this.framesFrom(subscriber.next, subscriber.encoding);
      subscriber.next += frames.length;
      this.write(subscriber, frames);
    } catch (error) {
      if (error instanceof PrunedError)
        subscriber.socket.close(CLOSE_PRUNED, JSON.stringify({ code: error.code, oldest: error.oldest }));
      else if (error instanceof DamageError) subscriber.socket.close(CLOSE_INTERNAL_ERROR, error.message);
      else throw error;
    }
  }

  private write(subscriber: Subscriber, frames: readonly Buffer[]): void {
    const written = (error?: Error): void => {
      if (error) return;
      subscriber.writing = false;
      this.wake(subscriber);
    };
    subscriber.writing = true;
    subscriber.memory.sendText(frames, written);
  }

  private framesFrom(from: number, encoding: Encoding): Buffer[] {
    const frames: Buffer[] = [];
    for (let bytes = 0; bytes < WRITE_BYTES && frames.length < WRITE_FRAMES; ) {
      const frame = this.frames.get(`${from + frames.length}/${encoding}`);
      if (!frame) break;
      frames.push(frame);
      bytes += frame.length;
    }
    if (frames.length > 0) return frames;
    return this.history.store.commitments.page(from, WRITE_FRAMES, WRITE_BYTES).map((commitment) => {
      const frame = Buffer.from(
        JSON.stringify({
          type: 'commitment',
          ...commitmentJson(this.history.epochs.at(commitment.position), commitment, encoding),
        }),
      );
      this.remember(`${commitment.position}/${encoding}`, frame);
      return frame;
    });
  }

  private remember(key: string, frame: Buffer): void {
    if (this.frames.has(key)) return;
    if (this.cachedBytes >= CACHE_BYTES) {
      this.frames.clear();
      this.cachedBytes = 0;
    }
    this.frames.set(key, frame);
    this.cachedBytes += frame.length;
  }
}
