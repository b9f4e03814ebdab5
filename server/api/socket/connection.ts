// The replica's end of one client's WebSocket.

import type { WebSocket } from 'ws';
import type { Hex } from '../../../sdk/protocol/bytes.js';
import { type Command, decodeCommand } from '../../../sdk/protocol/command.js';
import { placeOf } from '../../../sdk/protocol/epochs/epoch.js';
import { FormatError } from '../../../sdk/protocol/errors.js';
import {
  CLOSE_REFUSED,
  type ClientFrame,
  decodeClientFrame,
  encodeReplicaFrame,
  type FrameOf,
  PROBE_ID,
  type ReplicaFrame,
  SOCKET_VERSION,
} from '../../../sdk/protocol/frames.js';

import { encodeReply } from '../../../sdk/protocol/reply.js';
import { slotStatement } from '../../../sdk/protocol/statements.js';

import { LEARNER } from '../../context/context.js';
import { unlessDamaged } from '../../context/damage.js';
import {
  type Admission,
  type Origin,
  type Refusal,
  type RefusalCode,
  slotPruned,
} from '../../mempool/admission.js';
import type { ApiContext } from '../context.js';
import { ITEM_OVERHEAD_BYTES, type SocketMemory } from '../http/socket-memory.js';
import type { Client } from '../scheduling/fair-queue.js';
import type { Turn } from '../scheduling/right-of-way.js';
import { refuseIfPlain } from '../write/sealed-only.js';
import { Feeds } from './feeds.js';
import { News, restartNotice } from './news.js';
import { Queries } from './queries.js';
import type { ReservationBook } from './reservations.js';
import { type Step, Valve } from './valve.js';

/** Past this a client is not reading its replies. It is dropped, and gets them when it repeats its commands. */
const MAX_BUFFERED_BYTES = 16 * 2 ** 20;
const BEATS_FOR_HELLO = 10;
const CLOSING_MS = 1000;
/** The refusals that a command can get although its slot is decided, since a later epoch has other terms or members. */
const OUTDATED: readonly RefusalCode[] = ['too-large', 'proposer-not-allowed', 'sealed-only', 'retired'];

export interface ConnectionHost {
  readonly context: ApiContext;
  readonly executedPosition: number;
  readonly reservations: ReservationBook;
  readonly awaitingExecution: Set<ClientConnection>;
  follow(connection: ClientConnection, proposer: Hex): void;
  remove(connection: ClientConnection, proposer: Hex | undefined): void;
}

let connectionCount = 0;

export class ClientConnection {
  /** Made at the first subscription. */
  feeds: Feeds | undefined;
  readonly valve: Valve;
  private readonly origin: Origin = { connection: `socket/${++connectionCount}`, sentToAll: true };
  private proposer: Hex | undefined;
  private version = 1;
  private news: News | undefined;
  private isWelcomed = false;
  private isEnded = false;
  private beats = 0;
  private readonly outbox: Uint8Array[] = [];
  private queries: Queries | undefined;
  /** Of the next command. */
  private turn: Turn | undefined;

  constructor(
    private readonly host: ConnectionHost,
    private readonly socket: WebSocket,
    private readonly memory: SocketMemory,
    private readonly client: Client,
  ) {
    this.valve = new Valve(socket, memory, {
      client,
      queues: host.context.queues,
      isUsedUp: () => this.proposer !== undefined && host.context.service.core.hasUsedItsPart(this.proposer),
    });
    socket.on('message', (bytes, isBinary) => {
      if (isBinary) this.guard(() => this.valve.pass(this.stepsOf(bytes as Uint8Array)));
      else this.refuse(new FormatError('expected binary frames; /v1/subscribe speaks JSON'));
    });
    socket.on('close', () => this.release());
  }

  /** For what goes to many connections at once: each pays for its own copy. */
  sendSoon(frame: Uint8Array): void {
    if (this.isEnded) return;
    this.memory.park(ITEM_OVERHEAD_BYTES);
    if (this.outbox.push(frame) > 1) return;
    this.host.context.queues.intake.push(this.client, () => {
      this.memory.park(-this.outbox.length * ITEM_OVERHEAD_BYTES);
      for (const waiting of this.outbox.splice(0)) this.sendBytes(waiting);
    });
  }

  private sendBytes(frame: Uint8Array): void {
    if (this.isEnded) return;
    if (this.memory.unsentBytes <= MAX_BUFFERED_BYTES && this.memory.hasRoomFor(frame.length)) {
      this.memory.send(frame);
      return;
    }
    this.host.context.metrics.refused('slow-reader');
    this.release();
    // What is buffered may still leave, for 30 s, so a client with very large results gets further each time.
    this.socket.close(CLOSE_REFUSED, 'too many frames are unread');
  }

  beat(heartbeat: Uint8Array): void {
    this.valve.beat();
    this.queries?.beat();
    if (this.isWelcomed) this.sendSoon(heartbeat);
    else if (++this.beats > BEATS_FOR_HELLO) this.end('expected a hello');
  }

  end(reason: string): void {
    this.release();
    // A close frame holds 123 bytes of text, and these reasons are ASCII.
    this.socket.close(CLOSE_REFUSED, reason.slice(0, 120));
    setTimeout(() => this.socket.terminate(), CLOSING_MS).unref();
  }

  /** It does not queue, so that a link is ahead of all that is signed in its epoch. */
  tellNews(): void {
    if (!this.isWelcomed) return;
    for (let frame = this.news?.take(); frame; frame = this.news?.take()) this.sendBytes(frame);
  }

  /** Call right after a sync, since it names a next sequence number. */
  tellEntered(epoch: number): void {
    if (!this.isWelcomed || !this.news || this.proposer === undefined) return;
    const { nextSequence } = this.host.context.service.core.proposer(this.proposer);
    this.send({ kind: 'entered', epoch, nextSequence });
  }

  answerQueries(): void {
    this.queries?.executed(this.host.executedPosition);
    if (!this.queries?.isWaiting) this.host.awaitingExecution.delete(this);
  }

  private release(): void {
    this.isEnded = true;
    this.valve.close();
    this.turn?.cancel();
    this.turn = undefined;
    this.feeds?.stop();
    this.host.remove(this, this.proposer);
  }

  private send(frame: ReplicaFrame): void {
    this.sendBytes(encodeReplicaFrame(frame, this.version));
  }

  private stepsOf(bytes: Uint8Array): Step[] {
    const frame = decodeClientFrame(bytes);
    if (frame.kind === 'commands')
      return frame.bodies.map((body) => ({
        bytes: body.length,
        run: () => this.guard(() => this.submit(body)),
        yieldMs: () => this.turnFor(body).waitMs(),
      }));
    return [{ bytes: bytes.length, run: () => this.guard(() => this.handle(frame)) }];
  }

  private turnFor({ length }: Uint8Array): Turn {
    this.turn ??= this.host.context.rightOfWay.book(this.client, length);
    return this.turn;
  }

  private guard(work: () => void): void {
    if (this.isEnded) return;
    try {
      work();
    } catch (error) {
      if (error instanceof FormatError) this.refuse(error);
      else {
        this.host.context.logger.error({ err: error }, "a client's frame could not be handled");
        this.end('the replica failed to handle a frame');
      }
    }
  }

  private refuse({ code, message }: FormatError): void {
    if (this.isEnded) return;
    this.host.context.metrics.refused(code);
    this.end(message);
  }

  private handle(frame: Exclude<ClientFrame, { kind: 'commands' }>): void {
    const { context } = this.host;
    if ((frame.kind === 'hello') !== (this.proposer === undefined))
      throw new FormatError('expected one hello, first');
    if (frame.kind === 'hello') this.greet(frame);
    else if (frame.kind === 'since') this.startNews(frame);
    else if (!this.isWelcomed && this.version > 1 && frame.kind === 'subscribe')
      throw new FormatError('expected no subscription before the welcome');
    else if (frame.kind === 'query') this.query(frame);
    else if (frame.kind === 'reserve') this.send(this.host.reservations.reserve(frame));
    else if (frame.kind === 'ask-position' && frame.id === PROBE_ID)
      this.send({ kind: 'holders', holders: [] });
    else if (frame.kind === 'ask-position')
      this.send({ kind: 'position', id: frame.id, position: context.service.receiptPosition });
    else {
      this.feeds ??= new Feeds(context, this.socket, this.memory, this.client, this.version, (declined) =>
        this.send(declined),
      );
      this.feeds.handle(frame);
    }
  }

  private greet({ version, proposer }: FrameOf<'hello'>): void {
    if (version < 1 || version > SOCKET_VERSION)
      throw new FormatError(`this replica speaks versions 1 to ${SOCKET_VERSION}, not ${version}`);
    this.proposer = proposer;
    this.version = version;
    if (version === 1 && !this.endIfStranded()) this.welcome(proposer);
  }

  private startNews(since: FrameOf<'since'>): void {
    if (this.version === 1 || this.news)
      throw new FormatError('expected one since, after a hello of version 2');
    if (this.endIfStranded(since)) return;
    this.news = new News(this.host.context.service, since);
    this.catchUp();
  }

  private endIfStranded(since?: FrameOf<'since'>): boolean {
    const notice = restartNotice(this.host.context.service.epochs, since);
    if (notice) this.end(notice);
    return notice !== undefined;
  }

  /** A client may be any number of epochs behind, so each frame waits until the last has left, and takes a turn. */
  private catchUp(): void {
    const frame = this.news?.take();
    if (!frame) {
      this.welcome(this.proposer as Hex);
      return;
    }
    this.valve.aside(this.host.context.queues.reads, 0, () =>
      this.memory.send(frame, (error) => error || this.guard(() => this.catchUp())),
    );
  }

  private welcome(proposer: Hex): void {
    const { service } = this.host.context;
    // Sent after the sync, because a next sequence number that a crash takes back would leave the client with a gap.
    service.loop.apply((core) => {
      const { nextSequence, heldBack } = core.proposer(proposer);
      const highestSequence = Math.max(nextSequence - 1, heldBack.at(-1)?.sequence ?? 0);
      return () => {
        if (this.isEnded) return;
        const { cluster, number, receiptPosition } = service;
        this.isWelcomed = true;
        this.host.follow(this, proposer);
        this.tellNews();
        this.send({
          kind: 'welcome',
          cluster: cluster.id,
          replica: number,
          position: receiptPosition,
          nextSequence,
          highestSequence,
        });
      };
    });
  }

  private submit(body: Uint8Array): void {
    const { service } = this.host.context;
    const startMs = performance.now();
    if (this.proposer === undefined) throw new FormatError('expected one hello, first');
    const command = decodeCommand(service.cluster.id, body);
    if (command.proposer !== this.proposer)
      throw new FormatError('expected commands of the proposer that the hello named');
    const turn = this.turnFor(body);
    this.turn = undefined;
    let isNew = !service.core.isPending(command.digest);
    service.loop.apply((core, now) => {
      const admission = refuseIfPlain(this.host.context, command) ?? core.submit(command, this.origin, now);
      isNew &&= admission.status !== 'committed';
      const taken = this.answer(command, admission);
      return taken && (() => this.send(taken));
    });
    turn.tookCommand(
      command,
      performance.now() - startMs,
      isNew,
      this.valve.hasSteps || this.memory.hasUnread,
    );
  }

  /**
   * A refusal promises nothing and what is executed is on disk already, so those answers leave at once.
   * Returns the one that must wait for a sync, as it names a next sequence number.
   */
  private answer(command: Command, admission: Admission): FrameOf<'taken'> | undefined {
    const { sequence } = command;
    if (admission.status === 'committed') this.repeatSoon(sequence, admission.position);
    if (admission.status !== 'refused') return undefined;
    const { service, metrics } = this.host.context;
    const mayBeDecided =
      admission.code === 'slot-conflict' ||
      (service.epochs.newest.epoch > 0 && OUTDATED.includes(admission.code));
    const winner = mayBeDecided ? unlessDamaged(() => service.store.commitments.inSlot(command)) : undefined;
    if (winner?.digest === command.digest) {
      this.repeatSoon(sequence, winner.position);
      return undefined;
    }
    if (!winner || service.self === LEARNER) {
      const isPruned = mayBeDecided && service.store.commitments.isPruned(command);
      this.sendRefusal(sequence, isPruned ? slotPruned(command) : admission);
      return undefined;
    }
    metrics.refused(admission.code);
    const { digest } = winner;
    const signature = service.key.sign(slotStatement(service.cluster.id, command, digest));
    const { nextSequence } = service.core.proposer(command.proposer);
    return { kind: 'taken', sequence, digest, signature, nextSequence };
  }

  private sendRefusal(sequence: number, { code, detail }: Refusal): void {
    this.host.context.metrics.refused(code);
    this.send({ kind: 'refused', sequence, code, detail });
  }

  private repeatSoon(sequence: number, position: number): void {
    this.valve.aside(this.host.context.queues.reads, 0, () =>
      this.guard(() => unlessDamaged(() => this.repeatReply(sequence, position))),
    );
  }

  private repeatReply(sequence: number, position: number): void {
    const { service } = this.host.context;
    const { store, receipts, epochs } = service;
    if (position <= store.floor.position) this.sendRefusal(sequence, slotPruned({ sequence }));
    const commitment = store.commitments.at(position);
    const checkpoint = store.checkpoints.covering(position);
    if (!commitment || !checkpoint) return;
    const bytes = encodeReply(commitment, receipts.tree(checkpoint).proof(position - checkpoint.first));
    const reply = { sequence, bytes };
    const epoch = epochs.at(position);
    const receipt = this.version > 1 && epoch !== epochs.newest && service.receipt(position);
    const place = placeOf(epoch, service.key.publicKey);
    const signature = checkpoint.signatures.find(({ replica }) => replica === place)?.signature;
    if (receipt) this.send({ kind: 'receipt', checkpoint, signatures: receipt.signatures, ...reply });
    else if (signature) this.send({ kind: 'replies', checkpoint, signature, replies: [reply] });
  }

  private query(query: FrameOf<'query'>): void {
    const { context, executedPosition, awaitingExecution } = this.host;
    this.queries ??= new Queries(context, this.memory, {
      send: (frame) => this.send(frame),
      aside: (bytes, job) =>
        this.valve.aside(context.queues.queries, bytes, (isLate) => this.guard(() => job(isLate))),
    });
    this.queries.handle(query, executedPosition);
    if (this.queries.isWaiting) awaitingExecution.add(this);
  }
}
