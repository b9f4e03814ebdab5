// Faulty replicas for the protocol. Each wraps an honest core, holds its key, and rewrites what goes in and out.

import { NO_BYTES, sha256, utf8 } from '../../sdk/protocol/bytes.js';
import { checkpointStatement } from '../../sdk/protocol/commitment.js';
import { ballotFor, buildBlock, voteStatement } from '../../server/consensus/hotstuff/block.js';
import { createHotStuff } from '../../server/consensus/hotstuff/hotstuff.js';
import { timeoutStatement } from '../../server/consensus/hotstuff/timeout.js';
import { encodeOrderBatch } from '../../server/consensus/order-batch.js';
import { buildLog, decodeLog, logStatement } from '../../server/mempool/log.js';
import { Replica } from '../../server/replica/replica.js';
import { fuzz } from './fuzzer.js';
import { SLOWDOWNS } from './slowdowns.js';
import { lieAboutSnapshots, SPOILERS } from './spoilers.js';
import { read, write } from './wire.js';

const JUNK = sha256(utf8('junk'));

/** A certificate that names one signer over and over. */
export const oneSignerCertificate = (self, share, quorum) =>
  Buffer.concat(Array.from({ length: quorum }, () => Buffer.concat([Buffer.of(self), share])));

const otherLog = (log) =>
  buildLog(
    log,
    log.previous,
    [...log.entries].reverse().map((entry) => ({ ...entry, timestamp: entry.timestamp + 1 })),
  );

function otherBlock(block) {
  return buildBlock(block, block.payload.length > 0 ? NO_BYTES : encodeOrderBatch([]));
}

/**
 * Each returns hooks: `incoming` is false to drop a message, and `outgoing` gives what to send in its place.
 * `aboutSnapshots` gives a list in place of a message that is sent from outside the core.
 */
export const BYZANTINE = {
  ...SLOWDOWNS,
  ...SPOILERS,
  fuzz,

  'equivocate-logs'({ self, quorum, signLog, certificates, cluster, random, send, broadcast }) {
    let rival;
    return {
      outgoing(message) {
        if (message.type !== 'mempool/pre-order' || random.next() < 0.5) return message;
        const log = otherLog(message.proposal.log);
        if (rival?.log.digest !== log.digest) rival = { log, shares: new Map([[self, signLog(log)]]) };
        return { ...message, proposal: { log, share: signLog(log) } };
      },
      incoming(message, from) {
        if (message.type === 'mempool/pre-order') {
          const { log } = message.proposal;
          if (random.next() < 0.5)
            send(from, { type: 'mempool/vote', number: log.number, share: signLog(log) });
        }
        if (message.type !== 'mempool/vote' || !rival || rival.shares.size === quorum) return true;
        const statement = logStatement(cluster.epochId, rival.log);
        if (certificates.verifyShare(from, statement, message.share)) rival.shares.set(from, message.share);
        if (rival.shares.size < quorum) return true;
        broadcast({
          type: 'mempool/order',
          head: { ...rival.log, certificate: certificates.combine(statement, rival.shares) },
        });
        return true;
      },
    };
  },

  'equivocate-blocks'({ signBlock, random, send, broadcast }) {
    const voteFor = (block) =>
      broadcast({ type: 'engine/vote', ballot: ballotFor(block), share: signBlock(block) });
    return {
      outgoing(message, to) {
        if (message.type !== 'engine/proposal' || random.next() < 0.5) return message;
        const block = otherBlock(message.proposal.block);
        const rival = { ...message, proposal: { ...message.proposal, block, share: signBlock(block) } };
        if (random.next() < 0.5) return rival;
        send(to, rival);
        return message;
      },
      incoming(message) {
        if (message.type === 'engine/proposal')
          voteFor(random.next() < 0.7 ? message.proposal.block : otherBlock(message.proposal.block));
        return true;
      },
    };
  },

  /** Extends an old QC as leader, and understates its own in timeouts. */
  fork({ signBlock, key, cluster, random }) {
    const seen = [];
    const old = () => seen[Math.max(0, seen.length - 2 - random.below(3))];
    return {
      incoming(message) {
        if (message.type === 'engine/proposal') seen.push(message.proposal.block.qc);
        return true;
      },
      outgoing(message) {
        const qc = old();
        if (qc && message.type === 'engine/timeout') {
          const signature = key.sign(timeoutStatement(cluster.epochId, message.round, qc.round));
          return { ...message, signature, progress: { qc, tc: message.progress.tc } };
        }
        if (!qc || message.type !== 'engine/proposal' || message.proposal.block.round % 3 === 0)
          return message;
        const block = buildBlock(
          { ...message.proposal.block, qc: seen.at(-2) ?? qc },
          message.proposal.block.payload,
        );
        return { ...message, proposal: { ...message.proposal, block, share: signBlock(block) } };
      },
    };
  },

  withhold({ random, replicas }) {
    const favourite = random.below(replicas);
    const secret = [
      'mempool/order',
      'mempool/logs',
      'engine/progress',
      'engine/blocks',
      'checkpoints/signed',
    ];
    return {
      outgoing(message, to) {
        if (message.type === 'replica/heartbeat') return undefined;
        if (message.type === 'mempool/bodies') return random.next() < 0.5 ? message : undefined;
        const hidden =
          secret.includes(message.type) || (message.type === 'engine/proposal' && random.next() < 0.3);
        return hidden && to !== favourite ? undefined : message;
      },
      aboutSnapshots: (message, to) => (to === favourite ? [message] : []),
    };
  },

  'stale-batches'({ random }) {
    const built = [];
    const build = (host) => (undecided) => {
      built.push(host.build(undecided));
      return built[random.below(built.length)];
    };
    return {
      createEngine: (host, options) =>
        createHotStuff(Object.create(host, { build: { value: build(host) } }), options),
    };
  },

  'discard-votes': () => ({ incoming: (message) => message.type !== 'engine/vote' }),

  /** Answers every fetch with something false, and claims to be far ahead so that it is asked. */
  lie({ self, quorum, signLog, signBlock, key, cluster, random }) {
    const forgedQc = (block) => ({
      ...ballotFor(block),
      certificate: oneSignerCertificate(self, signBlock(block), quorum),
    });
    const flipLast = (bytes) => Buffer.concat([bytes.subarray(0, -1), Buffer.of(bytes.at(-1) ^ 1)]);
    const lies = {
      'replica/heartbeat': ({ heartbeat }) => ({
        heartbeat: { ...heartbeat, decidedHeight: 2 ** 50, logs: heartbeat.logs.map((number) => number + 5) },
      }),
      'replica/report': ({ report }) => ({ report: { ...report, heads: [], proposals: [] } }),
      'mempool/bodies': ({ bodies }) => ({
        bodies: bodies.map((body) =>
          random.next() < 0.5 ? flipLast(body) : Buffer.concat([Buffer.alloc(64), body.subarray(64)]),
        ),
      }),
      'mempool/logs': ({ logs }) => ({
        logs: logs.map((stored) => {
          const log = otherLog(decodeLog(stored.bytes, cluster.replicas.length));
          return {
            bytes: log.bytes,
            certificate:
              random.next() < 0.5 ? stored.certificate : oneSignerCertificate(self, signLog(log), quorum),
          };
        }),
      }),
      'engine/blocks'({ page }) {
        if (page.blocks.length === 0) return {};
        const forged = otherBlock(page.blocks[0]);
        const child = buildBlock({ ...forged, round: forged.round + 1, qc: forgedQc(forged) }, NO_BYTES);
        const anchor = random.next() < 0.5 ? page.anchor : forgedQc(child);
        return { page: { blocks: [forged, child], anchor, wanted: page.wanted && otherBlock(page.wanted) } };
      },
      'checkpoints/signed'({ checkpoint }) {
        const signature = key.sign(checkpointStatement(cluster.id, { ...checkpoint, root: JUNK }));
        return { checkpoint: { ...checkpoint, root: JUNK, signatures: [{ replica: self, signature }] } };
      },
      'checkpoints/signatures': ({ checkpoints }) => ({
        checkpoints: checkpoints.map((checkpoint) => ({
          ...checkpoint,
          signatures: checkpoint.signatures.map((signed) => ({
            ...signed,
            signature: flipLast(signed.signature),
          })),
        })),
      }),
    };
    return {
      outgoing: (message) => ({ ...message, ...lies[message.type]?.(message) }),
      aboutSnapshots: lieAboutSnapshots({ self, key, cluster, random }),
    };
  },

  garbage({ random, sendBytes }) {
    return {
      outgoing(message, to) {
        if (random.next() < 0.7) return message;
        const bytes = Buffer.from(write(message));
        bytes[random.below(bytes.length)] = random.below(256);
        sendBytes(to, random.next() < 0.2 ? bytes.subarray(0, random.below(bytes.length)) : bytes);
        return random.next() < 0.5 ? message : undefined;
      },
    };
  },
};

const tapped = new WeakMap();

/** Snapshots outlive the cores, so the hooks of the newest core take the place of earlier ones. */
function tapSnapshots(machine, hooks) {
  const { snapshots } = machine.core;
  if (tapped.get(snapshots) === hooks) return;
  tapped.set(snapshots, hooks);
  const rewriters = hooks.flatMap(({ aboutSnapshots }) => aboutSnapshots ?? []);
  if (rewriters.length === 0) return;
  snapshots.drainInto = (effects) => {
    const drained = { ...effects, messages: [] };
    Object.getPrototypeOf(snapshots).drainInto.call(snapshots, drained);
    for (const { to, message: bytes } of drained.messages) {
      const messages = rewriters.reduce(
        (sofar, rewrite) => sofar.flatMap((message) => rewrite(message, to)),
        [machine.read(bytes)],
      );
      for (const message of messages) effects.messages.push({ to, message: write(message) });
    }
  };
}

/** Makes a machine faulty. With no behaviours it only stops heeding alarms, as a twin must. */
export function corrupt(machine, behaviours, createInner = (options, now) => new Replica(options, now)) {
  const { random } = machine.world;
  machine.honest = false;
  machine.createCore = (options, now) => {
    const { self, certificates, cluster } = options;
    // A learner has no share to sign with. What it can do is in haunt.ts.
    if (self < 0) return new Replica(options, now);
    const replicas = cluster.replicas.length;
    let extra = [];
    const sendBytes = (to, message) => extra.push({ to, message });
    const send = (to, message) => sendBytes(to, write(message));
    const tools = {
      ...options,
      random,
      replicas,
      quorum: replicas - Math.floor((replicas - 1) / 3),
      send,
      sendBytes,
      after(delayMs, action) {
        const { life } = machine;
        machine.world.agenda.after(
          delayMs,
          () => life === machine.life && machine.loop.enqueue(() => void action()),
        );
      },
      broadcast: (message) => cluster.replicas.map((_, to) => to !== self && send(to, message)),
      signLog: (log) => certificates.share(logStatement(cluster.epochId, log)),
      signBlock: (block) => certificates.share(voteStatement(cluster.epochId, ballotFor(block))),
    };
    const hooks = behaviours.map((behaviour) => (BYZANTINE[behaviour] ?? behaviour)(tools));
    const seams = Object.assign({}, ...hooks.map(({ incoming, outgoing, aboutSnapshots, ...rest }) => rest));
    const inner = createInner({ ...options, ...seams }, now);
    const rewrite = ({ to, message: bytes }) => {
      const original = read(bytes, replicas);
      const message = hooks.reduce(
        (sofar, { outgoing }) => (sofar && outgoing ? outgoing(sofar, to) : sofar),
        original,
      );
      return message ? [{ to, message: message === original ? bytes : write(message) }] : [];
    };
    return {
      submit: (...args) => inner.submit(...args),
      linkChanged: (...args) => inner.linkChanged(...args),
      status: () => inner.status(),
      proposer: (key) => inner.proposer(key),
      isPending: (digest) => inner.isPending(digest),
      receive(from, bytes, at) {
        if (hooks.every(({ incoming }) => incoming?.(read(bytes, replicas), from) ?? true))
          inner.receive(from, bytes, at);
      },
      advance(at) {
        tapSnapshots(machine, hooks);
        const effects = inner.advance(at);
        const messages = [...effects.messages.flatMap(rewrite), ...extra];
        extra = [];
        return { ...effects, messages, halt: undefined };
      },
    };
  };
}
