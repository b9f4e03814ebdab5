// Answers the peers that still follow an epoch which is over here. It only reads, and all that it gives proves itself.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { Reader } from '../../sdk/protocol/codec.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { answerFromArchive } from '../consensus/hotstuff/archive.js';
import type { Instant } from '../context/context.js';
import {
  decodeCheckpointMessage,
  encodeCheckpointMessage,
  MAX_PAGE_CHECKPOINTS,
} from '../execution/checkpoint-messages.js';
import { pageOfBodies } from '../mempool/body-fetcher.js';
import {
  decodeMempoolMessage,
  encodeMempoolMessage,
  MAX_PAGE_LOGS,
  PAGE_BYTES,
} from '../mempool/messages.js';
import { CHANNELS, decodeReplicaMessage, encodeReplicaMessage, onChannel } from '../replica/messages.js';
import { decodeSealingMessage, encodeSealingMessage, MAX_PAGE_POSITIONS } from '../sealing/messages.js';
import type { Store } from '../storage/store.js';

export class Archive {
  /** A pick that was parked at a cut belongs to that history, and may not be executed yet. */
  private readonly parkedIds = new Map<Hex, number>();

  constructor(
    private readonly store: Store,
    clusterId: Hex,
  ) {
    const parked = new Set(store.rule.parked().map(({ digest }) => digest));
    for (const { id, body } of parked.size > 0 ? store.bodies.pending() : []) {
      const { digest } = decodeCommand(clusterId, body);
      if (parked.has(digest)) this.parkedIds.set(digest, id);
    }
  }

  /** Says how far the epoch went. */
  heartbeat(epoch: Epoch, last: number, now: Instant): Uint8Array {
    const { rule, consensus } = this.store.tablesOf(epoch.epoch);
    const logs = rule.lastCursors()?.cursors.map(({ agreed }) => agreed) ?? [];
    const heartbeat = { position: last, decidedHeight: consensus.decidedHeight(), wallUs: now.wallUs, logs };
    return onChannel('replica', encodeReplicaMessage({ kind: 'heartbeat', heartbeat }));
  }

  /** `last` is the epoch's last position. Throws a FormatError for malformed bytes. */
  answer(epoch: Epoch, last: number, message: Uint8Array, now: Instant): Uint8Array | undefined {
    const channel = new Reader(message).choice(CHANNELS);
    const bytes = message.subarray(1);
    const replicas = epoch.replicas.length;
    if (channel === 'replica') {
      const heard = decodeReplicaMessage(bytes, replicas);
      // An archive's own heartbeat has the last position, so two archives never answer each other.
      return heard.kind === 'heartbeat' && heard.heartbeat.position < last
        ? this.heartbeat(epoch, last, now)
        : undefined;
    }
    const answer =
      channel === 'engine'
        ? answerFromArchive(bytes, this.store.tablesOf(epoch.epoch).consensus, replicas)
        : this[channel](epoch, bytes, last);
    return answer && onChannel(channel, answer);
  }

  private mempool({ epoch, replicas }: Epoch, bytes: Uint8Array): Uint8Array | undefined {
    const message = decodeMempoolMessage(bytes, replicas.length);
    if (message.kind === 'fetch-logs') {
      const { author, number } = message.from;
      const logs = this.store.tablesOf(epoch).logs.page(author, number, MAX_PAGE_LOGS, PAGE_BYTES);
      return encodeMempoolMessage({ kind: 'logs', author, logs });
    }
    if (message.kind !== 'fetch-bodies') return undefined;
    const { bodies: table, commitments } = this.store;
    const bodies = pageOfBodies(table, message.digests, (digest) => {
      if (this.parkedIds.has(digest) && commitments.positionOf(digest)) this.parkedIds.delete(digest);
      return this.parkedIds.get(digest) ?? this.store.abandonedPicks.bodyId(digest);
    });
    return encodeMempoolMessage({ kind: 'bodies', author: message.author, bodies });
  }

  private checkpoints({ replicas, after }: Epoch, bytes: Uint8Array, last: number): Uint8Array | undefined {
    const message = decodeCheckpointMessage(bytes, replicas.length);
    if (message.kind !== 'fetch-signatures') return undefined;
    const page = this.store.checkpoints.page(Math.max(message.first, after + 1), MAX_PAGE_CHECKPOINTS);
    return encodeCheckpointMessage({
      kind: 'signatures',
      checkpoints: page.filter(({ first }) => first <= last),
    });
  }

  private sealing({ replicas, after }: Epoch, bytes: Uint8Array, last: number): Uint8Array | undefined {
    const message = decodeSealingMessage(bytes, replicas.length);
    if (message.kind !== 'fetch') return undefined;
    const page = this.store.evidence.page(Math.max(message.first, after + 1), MAX_PAGE_POSITIONS);
    return encodeSealingMessage({ kind: 'evidence', page: page.filter(({ position }) => position <= last) });
  }
}
