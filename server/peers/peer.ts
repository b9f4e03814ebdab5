// Keeps one link to one other replica. Both ends dial while there is none, so each learns why it is down,
// and a replica that comes back is linked at once.

import type { SecureContext } from 'node:tls';
import type { Member } from '../../sdk/protocol/cluster.js';
import type { Allowance } from '../context/allowance.js';
import type { Loop } from '../replica/loop.js';
import { dial } from './dialer.js';
import { Inbox } from './inbox.js';
import { Link } from './link.js';
import type { LinkProblem, PeerLinkStatus } from './status.js';
import type { Connection, Greeting } from './wire.js';

const FIRST_RETRY_MS = 50;
const LAST_RETRY_MS = 2000;
/** A link that lasted this long resets the back-off. */
const STEADY_MS = 2000;
/** The core takes a peer for up until it is told otherwise. */
const FIRST_CONTACT_MS = 1000;
/** Logs, blocks and votes are smaller. So much in one turn is a page that the peer asked for. */
const LARGE_ANSWER_BYTES = 256 * 1024;

export interface PeerOptions {
  /** When dials cross, both ends keep this replica's. */
  isSenior: boolean;
  replica: number;
  member: Member;
  secureContext: SecureContext;
  greeting: Greeting;
  delayMs: number;
  loop: Pick<Loop, 'enqueue' | 'linkChanged'>;
  changed(status: PeerLinkStatus): void;
}

export class Peer {
  private readonly inbox: Inbox;
  private link: Link | undefined;
  private linkedAtMs = 0;
  private problem: LinkProblem = { code: 'connecting', detail: 'the first attempt is under way' };
  private retryMs = FIRST_RETRY_MS;
  private retryTimer: NodeJS.Timeout | undefined;
  private firstContactTimer: NodeJS.Timeout | undefined;
  private cancelDial: (() => void) | undefined;

  constructor(private readonly options: PeerOptions) {
    this.inbox = new Inbox(options.replica, options.loop, {
      drained: () => {
        if (!this.inbox.full) this.link?.resume();
      },
      malformed: () => this.link?.drop('it sent a malformed frame'),
    });
  }

  /** For the next dial. A link that is up stays. */
  moveTo(member: Member): void {
    this.options.member = member;
  }

  chargeTo(time: Allowance): void {
    this.inbox.time = time;
  }

  get status(): PeerLinkStatus {
    const {
      replica,
      member: { key },
    } = this.options;
    const { link, problem } = this;
    return link
      ? { replica, key, connected: true, features: link.features }
      : { replica, key, connected: false, problem };
  }

  start(): void {
    const { loop, replica } = this.options;
    this.firstContactTimer = setTimeout(() => loop.linkChanged(replica, false), FIRST_CONTACT_MS);
    this.dial();
  }

  /** Lost if the link is down. The protocol sends again what matters. */
  send(messages: readonly Uint8Array[]): void {
    const isLarge = messages.reduce((bytes, { length }) => bytes + length, 0) >= LARGE_ANSWER_BYTES;
    const startMs = isLarge ? performance.now() : 0;
    this.link?.send(messages);
    if (isLarge) this.inbox.charge(performance.now() - startMs);
  }

  adopt(connection: Connection, isOwnDial: boolean): void {
    const { loop, replica, delayMs, changed, isSenior } = this.options;
    const link: Link = new Link(connection, isOwnDial === isSenior, delayMs, {
      frame: (frame) => this.inbox.push(frame),
      read: (bytes, spentMs) => {
        this.inbox.charge(spentMs, bytes);
        if (this.inbox.full) link.pause();
      },
      dropped: (reason) => this.lose(reason),
    });
    const previous = this.link;
    if (previous?.isPreferred && !link.isPreferred) return void link.close();
    previous?.close();
    if (this.inbox.full) link.pause();
    this.link = link;
    this.linkedAtMs = performance.now();
    clearTimeout(this.retryTimer);
    clearTimeout(this.firstContactTimer);
    // Also after a swap, since what was on the old link is lost.
    loop.linkChanged(replica, true);
    if (!previous) changed(this.status);
  }

  note(problem: LinkProblem): void {
    if (this.link) return;
    const isNews = problem.code !== this.problem.code;
    this.problem = problem;
    if (isNews) this.options.changed(this.status);
  }

  close(): void {
    clearTimeout(this.retryTimer);
    clearTimeout(this.firstContactTimer);
    this.cancelDial?.();
    this.link?.close();
    this.inbox.clear();
  }

  private lose(reason: string): void {
    this.link = undefined;
    this.inbox.clear();
    this.problem = { code: 'dropped', detail: reason };
    if (performance.now() - this.linkedAtMs >= STEADY_MS) this.retryMs = FIRST_RETRY_MS;
    this.options.loop.linkChanged(this.options.replica, false);
    this.options.changed(this.status);
    this.retry();
  }

  private retry(): void {
    if (this.link || this.cancelDial) return;
    clearTimeout(this.retryTimer);
    this.retryTimer = setTimeout(() => this.dial(), this.retryMs * (0.5 + Math.random() / 2));
    this.retryMs = Math.min(this.retryMs * 2, LAST_RETRY_MS);
  }

  private dial(): void {
    const { member, secureContext, greeting } = this.options;
    this.cancelDial = dial({
      member,
      secureContext,
      greeting,
      opened: (connection) => {
        this.cancelDial = undefined;
        this.adopt(connection, true);
      },
      failed: (problem) => {
        this.cancelDial = undefined;
        this.note(problem);
        this.retry();
      },
    });
  }
}
