// The SDK's WebSocket: takes commands, and tells each connection of its proposer's commitments.
import type { FastifyInstance } from 'fastify';
import type { Hex } from '../../../sdk/protocol/bytes.js';
import {
  CLIENT_SOCKET_PATH,
  type EncodedReply,
  encodeReplicaFrame,
  HEARTBEAT_MS,
  MAX_FRAME_REPLIES,
  SHARED_FRAME_BYTES,
  splitForFrames,
} from '../../../sdk/protocol/frames.js';
import { encodeReply } from '../../../sdk/protocol/reply.js';
import type { EpochEvent } from '../../epochs/succession.js';
import type { ExecutedBatch } from '../../replica/core.js';
import type { ApiContext } from '../context.js';
import { Problem } from '../http/problems.js';
import { SocketMemory } from '../http/socket-memory.js';
import { clientOf } from '../scheduling/register.js';
import { ClientConnection, type ConnectionHost } from './connection.js';
import { ReservationBook } from './reservations.js';

class ClientSockets implements ConnectionHost {
  executedPosition: number;
  readonly reservations = new ReservationBook();
  readonly connections = new Set<ClientConnection>();
  readonly awaitingExecution = new Set<ClientConnection>();
  private readonly byProposer = new Map<Hex, Set<ClientConnection>>();
  private readonly heartbeats = setInterval(() => this.beat(), HEARTBEAT_MS).unref();

  private toldEpoch: number;

  constructor(readonly context: ApiContext) {
    this.toldEpoch = context.service.epochs.newest.epoch;
    this.executedPosition = context.service.core.status().position;
    context.service
      .on('executed', this.executed)
      .on('receipts', this.receipted)
      .on('pruned', this.pruned)
      .on('epochs', this.changed);
  }

  follow(connection: ClientConnection, proposer: Hex): void {
    this.byProposer.set(proposer, (this.byProposer.get(proposer) ?? new Set()).add(connection));
  }

  remove(connection: ClientConnection, proposer: Hex | undefined): void {
    this.connections.delete(connection);
    this.awaitingExecution.delete(connection);
    if (proposer === undefined) return;
    const followers = this.byProposer.get(proposer);
    if (followers?.delete(connection) && followers.size === 0) this.byProposer.delete(proposer);
  }

  stop(): void {
    clearInterval(this.heartbeats);
    this.context.service
      .off('executed', this.executed)
      .off('receipts', this.receipted)
      .off('pruned', this.pruned)
      .off('epochs', this.changed);
    for (const connection of this.connections) connection.end('the replica is stopping');
  }

  private readonly executed = ({ checkpoint, commitments, tree, signature }: ExecutedBatch): void => {
    this.tellLinks();
    this.executedPosition = checkpoint.first + checkpoint.count - 1;
    const owed = new Map<Set<ClientConnection>, EncodedReply[]>();
    commitments.forEach((commitment, index) => {
      const followers = this.byProposer.get(commitment.proposer);
      // A learner's signature is empty.
      if (!followers || signature.length === 0) return;
      const reply = { sequence: commitment.sequence, bytes: encodeReply(commitment, tree.proof(index)) };
      if (!owed.get(followers)?.push(reply)) owed.set(followers, [reply]);
    });
    for (const [followers, all] of owed) {
      for (const replies of splitForFrames(
        all,
        ({ bytes }) => bytes.length,
        SHARED_FRAME_BYTES,
        MAX_FRAME_REPLIES,
      )) {
        const frame = encodeReplicaFrame({ kind: 'replies', checkpoint, signature, replies });
        for (const connection of followers) connection.sendSoon(frame);
      }
    }
    this.progressed();
  };

  /** The commitments that a jump skips get no replies from here. A client that asks again is told `pruned`. */
  private readonly pruned = (position: number, hasJumped: boolean): void => {
    if (!hasJumped) return;
    this.tellLinks();
    this.executedPosition = position;
    this.progressed();
  };

  private progressed(): void {
    for (const connection of this.awaitingExecution) connection.answerQueries();
    for (const connection of this.connections) connection.valve.progressed();
  }

  private readonly changed = (event: EpochEvent): void => {
    if (event.kind === 'peers' || event.kind === 'retired') return;
    for (const connection of this.connections) {
      connection.tellNews();
      if (event.kind === 'entered') connection.tellEntered(event.epoch.epoch);
    }
  };

  /** A link's own event comes after the turn's batches and receipts, which clients cannot read without it. */
  private tellLinks(): void {
    const { epoch } = this.context.service.epochs.newest;
    if (epoch === this.toldEpoch) return;
    this.toldEpoch = epoch;
    for (const connection of this.connections) connection.tellNews();
  }

  private readonly receipted = (): void => {
    this.tellLinks();
    for (const connection of this.connections) connection.feeds?.pumpSoon();
  };

  private beat(): void {
    const frame = encodeReplicaFrame({
      kind: 'position',
      id: 0,
      position: this.context.service.receiptPosition,
    });
    for (const connection of this.connections) connection.beat(frame);
  }
}

export function registerClientSocket(app: FastifyInstance, context: ApiContext): void {
  const sockets = new ClientSockets(context);
  app.addHook('onClose', async () => sockets.stop());
  app.route({
    method: 'GET',
    url: CLIENT_SOCKET_PATH,
    config: { queue: 'intake' },
    handler() {
      throw new Problem('upgrade-required', "this route is the SDK's WebSocket");
    },
    wsHandler(socket, request) {
      const memory = new SocketMemory(context, socket, request.socket, request.ip);
      sockets.connections.add(new ClientConnection(sockets, socket, memory, clientOf(request)));
    },
  });
}
