// The subscriptions of one SDK connection. Each is a cursor into the database, so a slow one holds no pages.

import type { WebSocket } from 'ws';
import { faultsTolerated } from '../../../sdk/protocol/cluster.js';
import { FormatError } from '../../../sdk/protocol/errors.js';
import {
  encodeReplicaFrame,
  type FrameOf,
  MAX_CREDITS,
  MAX_PAGE_COMMITMENTS,
} from '../../../sdk/protocol/frames.js';
import type { Receipt } from '../../../sdk/protocol/receipt.js';
import { DamageError } from '../../context/damage.js';
import type { FullCommitment } from '../../storage/commitments.js';
import { PrunedError } from '../../storage/floor.js';
import type { ReadContext } from '../context.js';
import type { SocketMemory } from '../http/socket-memory.js';
import type { Client } from '../scheduling/fair-queue.js';

const PAGE_BYTES = 256 * 1024;
/** How long a page of version 1 waits for signatures by keys of the first file, which are all that its client knows. */
const FIRST_KEYS_MS = 250;

interface Feed {
  next: number;
  credits: number;
  /** Set while the page that ends here waits for signatures, and until it is sent. */
  held?: { last: number; isDue: boolean };
}

export class Feeds {
  /** By id. The one whose turn it is comes first. */
  private readonly feeds = new Map<number, Feed>();
  /** A page is about to be read, or has not left yet. One at a time keeps room for replies. */
  private isBusy = false;

  constructor(
    private readonly context: ReadContext,
    private readonly socket: WebSocket,
    private readonly memory: SocketMemory,
    private readonly client: Client,
    private readonly version: number,
    private readonly decline: (frame: FrameOf<'declined' | 'pruned'>) => void,
  ) {}

  handle(frame: FrameOf<'subscribe' | 'credit' | 'unsubscribe'>): void {
    const feed = this.feeds.get(frame.id);
    if (frame.kind === 'unsubscribe') this.remove(frame.id);
    else if (frame.kind === 'subscribe') this.add(frame);
    else if (feed) feed.credits = Math.min(feed.credits + 1, MAX_CREDITS);
    this.pumpSoon();
  }

  pumpSoon(): void {
    if (this.isBusy || this.feeds.size === 0) return;
    this.isBusy = true;
    this.context.queues.reads.push(this.client, () => {
      this.isBusy = false;
      try {
        this.pump();
      } catch (error) {
        this.context.logger.error({ err: error }, 'a page of commitments could not be read');
        this.socket.terminate();
      }
    });
  }

  stop(): void {
    for (const id of this.feeds.keys()) this.remove(id);
  }

  private add({ id, from, credits }: FrameOf<'subscribe'>): void {
    if (this.feeds.has(id)) throw new FormatError(`subscription ${id} is open already`);
    if (from === 0) throw new FormatError('positions start at 1');
    const problem = this.context.subscriptions.take(this.client.address);
    if (!problem) {
      this.feeds.set(id, { next: from, credits });
      return;
    }
    this.context.metrics.refused(problem.code);
    this.decline({ kind: 'declined', id, detail: problem.detail });
  }

  private remove(id: number): void {
    if (this.feeds.delete(id)) this.context.subscriptions.release(this.client.address);
  }

  /** Whether a client that knows only the first file would refuse the receipt, though enough of its members are left. */
  private lacksFirstKeys({ position, signatures }: Receipt): boolean {
    if (this.version > 1) return false;
    const { epochs } = this.context.history;
    const { length } = epochs.first.replicas;
    const areEnough = (numbers: number[]): boolean =>
      numbers.filter((number) => number < length).length > faultsTolerated(length);
    return areEnough(epochs.at(position).numbers) && !areEnough(signatures.map(({ replica }) => replica));
  }

  private hold(feed: Feed, last: number): void {
    const held = { last, isDue: false };
    feed.held = held;
    setTimeout(() => {
      held.isDue = true;
      this.pumpSoon();
    }, FIRST_KEYS_MS).unref();
    // Reading the page has used this turn.
    this.pumpSoon();
  }

  private pump(): void {
    const { history } = this.context;
    const { store, receiptPosition } = history;
    for (const [id, feed] of this.feeds) {
      if (feed.credits === 0 || feed.next > receiptPosition || feed.held?.isDue === false) continue;
      const first = feed.next;
      const limit = Math.min(MAX_PAGE_COMMITMENTS, (feed.held?.last ?? receiptPosition) - first + 1);
      let commitments: FullCommitment[];
      let receipt: Receipt | undefined;
      try {
        commitments = store.commitments.page(first, limit, PAGE_BYTES);
        receipt = history.receipt(first + commitments.length - 1);
      } catch (error) {
        if (!(error instanceof DamageError || error instanceof PrunedError)) throw error;
        this.remove(id);
        this.context.metrics.refused(error.code);
        if (error instanceof PrunedError && this.version > 1)
          this.decline({ kind: 'pruned', id, oldest: error.oldest });
        else this.decline({ kind: 'declined', id, detail: error.message });
        continue;
      }
      if (!commitments[0] || !receipt) throw new Error(`position ${first} has no receipt`);
      if (!feed.held && this.lacksFirstKeys(receipt)) {
        this.hold(feed, receipt.position);
        return;
      }
      feed.held = undefined;
      feed.next += commitments.length;
      feed.credits--;
      this.feeds.delete(id);
      this.feeds.set(id, feed);

      const { proof, checkpoint, signatures } = receipt;
      const page = { first, previous: commitments[0].previous, commitments, proof, checkpoint, signatures };
      this.isBusy = true;
      this.memory.send(encodeReplicaFrame({ kind: 'page', id, ...page }, this.version), () => {
        this.isBusy = false;
        this.pumpSoon();
      });
      return;
    }
  }
}
