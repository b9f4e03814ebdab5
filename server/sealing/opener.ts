// Opens the sealed commands of one order-batch, between the rule and execution. It is given a command only once its
// position is final, and says nothing of any other: one honest share would complete the faulty f.
import { type Context, FIRST_GUEST, type Link } from '../context/context.js';
import { Early } from './early.js';
import {
  type Answer,
  decodeSealingMessage,
  encodeSealingMessage,
  MAX_PAGE_POSITIONS,
  type PlacedEvidence,
  type SealingMessage,
} from './messages.js';
import { Opening, type SealedCommand } from './opening.js';

/** About 5 ms. */
const X25519_CALLS_A_TURN = 96;
/** Reading, hashing or decrypting so many bytes takes about as long as one such call. */
const BYTES_A_CALL = 32 * 1024;
/** Answers that are merely on their way come within this time and a round trip. */
const GRACE_MS = 20;
const LAST_RETRY_MS = 1000;

export interface EvidenceStore {
  /** Of the executed commands from a position on. */
  page(first: number, limit: number): PlacedEvidence[];
}

export class Opener {
  /** By position. */
  private readonly openings = new Map<number, Opening>();
  /** The last position of the batch in hand, or of the last one. */
  private through = 0;
  private unbegun: SealedCommand[] = [];
  private readonly undecided = new Map<Opening, { cost: number }>();
  private readonly unsent: Answer[] = [];
  private readonly early = new Early();
  /** The peers whose page of evidence is awaited. */
  private readonly asked = new Set<number>();
  private fetchAtMs: number | undefined;
  private fetches = 0;
  private callsLeft = X25519_CALLS_A_TURN;

  constructor(
    private readonly context: Context,
    private readonly link: Link,
    private readonly store: EvidenceStore,
  ) {}

  /** Call once a turn. */
  beginTurn(): void {
    this.callsLeft = X25519_CALLS_A_TURN;
  }

  /** Takes the sealed commands that a committed order-batch has released, in place of the last batch's. */
  release(commands: readonly SealedCommand[]): void {
    this.openings.clear();
    this.unbegun = commands.toReversed();
    this.fetchAtMs = undefined;
    this.fetches = 0;
  }

  /** Works on the batch. True once each of its commands has a verdict. `isBehind` says that peers are long past it. */
  advance(isBehind: boolean): boolean {
    this.begin();
    if (this.unbegun.length === 0) this.judge();
    if (this.unbegun.length + this.undecided.size === 0) return true;
    if (this.callsLeft <= 0) this.context.wakeAt(this.context.nowMs);
    else this.fetchIfDue(isBehind);
    return false;
  }

  at(position: number): Pick<Opening, 'verdict' | 'evidence'> | undefined {
    return this.openings.get(position);
  }

  receive(from: number, bytes: Uint8Array): void {
    const message = decodeSealingMessage(bytes, this.context.replicas);
    if (message.kind === 'answers') this.hear(from, message.answers);
    else if (message.kind === 'fetch') this.serve(from, message.first);
    else if (this.asked.delete(from)) this.early.keepPage(from, message.page);
  }

  /** Every answer leaves before any command is judged, so that peers are not kept waiting. */
  private begin(): void {
    for (let command = this.unbegun.at(-1); command && this.callsLeft > 0; command = this.unbegun.at(-1)) {
      this.unbegun.pop();
      const opening = new Opening(this.context, command);
      const sizeCost = Math.floor(command.size / BYTES_A_CALL);
      this.callsLeft -= 1 + sizeCost;
      this.openings.set(command.position, opening);
      this.through = command.position;
      if (!opening.verdict) {
        this.undecided.set(opening, { cost: this.context.replicas + 3 * sizeCost });
        if (this.context.isMember) this.unsent.push(opening.answer());
      }
      const isLast = this.unbegun.length === 0;
      if (this.unsent.length === MAX_PAGE_POSITIONS || (isLast && this.unsent.length > 0))
        this.link.broadcast(encodeSealingMessage({ kind: 'answers', answers: this.unsent.splice(0) }));
      if (isLast)
        for (const [peer, answers] of this.early.takeAnswers(this.through)) this.hear(peer, answers);
    }
  }

  private hear(from: number, answers: readonly Answer[]): void {
    if (from >= FIRST_GUEST) return;
    const later = answers.filter(({ position }) => position > this.through);
    if (later.length > 0) this.early.keepAnswers(from, later);
    for (const answer of answers) this.openings.get(answer.position)?.hear(from, answer);
  }

  private judge(): void {
    for (const [opening, { cost }] of this.undecided) {
      if (this.callsLeft <= 0) return;
      if (opening.mayConclude) {
        this.callsLeft -= cost;
        opening.conclude();
      }
      while (!opening.verdict) {
        const [peer, evidence] = this.early.evidenceFor(opening.command.position) ?? [];
        if (peer === undefined || !evidence) break;
        this.callsLeft -= cost;
        // So a liar's page costs one judgement.
        if (!opening.consider(evidence)) this.early.dropPage(peer);
      }
      if (opening.verdict) this.undecided.delete(opening);
    }
  }

  private fetchIfDue(isBehind: boolean): void {
    const { context } = this;
    const waitMs = GRACE_MS + 2 * (context.roundTrip.ms ?? 0);
    this.fetchAtMs ??= context.nowMs + (isBehind || !context.isMember ? 0 : waitMs);
    const [oldest] = this.undecided.keys();
    if (!oldest || !context.isDue(this.fetchAtMs)) return;
    for (const peer of context.peers.sources) this.asked.add(peer);
    this.link.broadcast(encodeSealingMessage({ kind: 'fetch', first: oldest.command.position }));
    this.fetchAtMs = context.nowMs + Math.min(waitMs * 2 ** this.fetches++, LAST_RETRY_MS);
    context.wakeAt(this.fetchAtMs);
  }

  private serve(peer: number, first: number): void {
    const page = this.store.page(first, MAX_PAGE_POSITIONS);
    const stored = page.at(-1)?.position ?? first - 1;
    const answers: Answer[] = [];
    for (const [position, { evidence, own }] of this.openings) {
      if (page.length + answers.length === MAX_PAGE_POSITIONS) break;
      if (position <= stored) continue;
      if (evidence) page.push({ position, evidence });
      else if (own) answers.push(own);
    }
    const send = (message: SealingMessage): void => this.link.send(peer, encodeSealingMessage(message));
    if (page.length > 0) send({ kind: 'evidence', page });
    if (answers.length > 0) send({ kind: 'answers', answers });
  }
}
