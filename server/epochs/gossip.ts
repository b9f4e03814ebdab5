// Keeps peers level on links, plans and readies. Each replica says what it has, and is sent what it lacks.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import type { Outgoing } from '../replica/core.js';
import type { Directory } from './directory.js';
import { type EpochMessage, encodeEpochMessage, linkMessage, type Outlook } from './messages.js';
import type { Plans } from './plans.js';

const OUTLOOK_MS = 1000;
/** A link or a plan may have a megabyte, and the outlook that draws it has a few bytes. */
const ANSWER_AGAIN_MS = 250;

interface Peer {
  decidedIn: number;
  /** The highest link that it was sent. The one after that need not wait. */
  sentLink: number;
  answerAtMs: number;
  answers: number;
}

export class Gossip {
  /** The caller takes them after each turn. */
  readonly messages: Outgoing[] = [];
  private readonly peers = new Map<number, Peer>();
  private decidedIn = 0;
  private dueAtMs = 0;

  constructor(
    private readonly epochs: Epochs,
    private readonly plans: Plans,
    private readonly directory: Directory,
  ) {}

  /** There is news, which should not wait for the next second. */
  hurry(): void {
    this.dueAtMs = 0;
  }

  /** `decidedIn` is the last epoch in which this replica has seen a decision. Returns when to call again. */
  advance(decidedIn: number, nowMs: number): number {
    if (nowMs < this.dueAtMs && decidedIn === this.decidedIn) return this.dueAtMs;
    this.decidedIn = decidedIn;
    this.sendToAll(this.directory.wanted.keys(), this.outlook());
    this.dueAtMs = nowMs + OUTLOOK_MS;
    return this.dueAtMs;
  }

  greet(peer: number): void {
    this.send(peer, this.outlook());
  }

  hear(from: number, theirs: Outlook, nowMs: number): void {
    const { epochs, plans } = this;
    const peer = this.peers.get(from) ?? { decidedIn: 0, sentLink: 0, answerAtMs: 0, answers: 0 };
    this.peers.set(from, peer);
    peer.decidedIn = theirs.decidedIn;
    const link = epochs.linkTo(theirs.newest + 1);
    if (link && (link.epoch > peer.sentLink || nowMs >= peer.answerAtMs)) {
      peer.sentLink = Math.max(peer.sentLink, link.epoch);
      peer.answerAtMs = nowMs + ANSWER_AGAIN_MS;
      this.send(from, linkMessage(link));
    }
    if (theirs.newest !== epochs.newest.epoch) return;
    const lacking = plans.all.filter((proposal) => {
      const report = theirs.plans.find(({ epochId }) => epochId === proposal.epochId);
      if (report?.readies.every((ready) => proposal.addReady(ready)) && report.isApplied)
        plans.apply(proposal);
      return !report;
    });
    // In turn, since its clock may say that one of them has expired.
    const next = nowMs >= peer.answerAtMs ? lacking[peer.answers++ % lacking.length] : undefined;
    if (!next) return;
    peer.answerAtMs = nowMs + ANSWER_AGAIN_MS;
    this.send(from, { kind: 'plan', request: next.request });
  }

  /** A replica of version 0.1.0 never sends an outlook. */
  knowsEpochs(key: Hex): boolean {
    return this.peers.has(this.directory.peerOf(key));
  }

  /** Whether an honest member of the newest epoch has seen a decision in an epoch after this one. */
  hasDecisionAfter(epoch: number): boolean {
    const members = this.directory.peersOf(this.epochs.newest);
    const ahead = members.filter((peer) => (this.peers.get(peer)?.decidedIn ?? 0) > epoch);
    return ahead.length > faultsTolerated(members.length);
  }

  send(to: number, message: EpochMessage): void {
    this.sendToAll([to], message);
  }

  sendToAll(peers: Iterable<number>, content: EpochMessage): void {
    const message = encodeEpochMessage(content);
    for (const to of peers) this.messages.push({ to, message });
  }

  private outlook(): EpochMessage {
    const plans = this.plans.all.map(({ report }) => report);
    return {
      kind: 'outlook',
      outlook: { newest: this.epochs.newest.epoch, decidedIn: this.decidedIn, plans },
    };
  }
}
