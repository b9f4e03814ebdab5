// Faulty replicas that break no rule of safety, and try only to make the others slow. Hooks as in byzantine.ts.
import { sha256, utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { checkpointStatement } from '../../sdk/protocol/commitment.js';
import { buildLog } from '../../server/mempool/log.js';

const isOfLeader = ({ type }) => type === 'engine/proposal' || type === 'engine/progress';
const isAnswer = ({ type }) =>
  ['mempool/logs', 'mempool/bodies', 'engine/blocks', 'checkpoints/signatures'].includes(type);
const victimOf = ({ self, replicas, random }) => (self + 1 + random.below(replicas - 1)) % replicas;

/** Keeps a message back, and sends it late. */
const delaying = ({ send, after }, delayOf) => ({
  outgoing(message, to) {
    const delayMs = delayOf(message, to);
    if (!delayMs) return message;
    after(delayMs, () => send(to, message));
    return undefined;
  },
});

export const SLOWDOWNS = {
  /** Stalls for anything up to a second. */
  'stall-as-leader'(tools) {
    const stallMs = 1000 * 2 ** (-6 * tools.random.next());
    return delaying(tools, (message) => isOfLeader(message) && stallMs);
  },

  /** Sees how long the others wait, and stalls just short of that. */
  'stall-to-the-limit'(tools) {
    let stallMs = 10;
    const { outgoing } = delaying(tools, (message) => isOfLeader(message) && stallMs);
    return {
      outgoing(message, to) {
        if (message.type === 'engine/proposal') stallMs += 0.5;
        return outgoing(message, to);
      },
      incoming({ type }) {
        if (type === 'engine/timeout') stallMs *= 0.97;
        return true;
      },
    };
  },

  'stall-for-one'(tools) {
    const victim = victimOf(tools);
    return delaying(tools, (message, to) => isOfLeader(message) && to === victim && 990);
  },

  'stall-for-all-but-one'(tools) {
    const favourite = victimOf(tools);
    return delaying(tools, (message, to) => isOfLeader(message) && to !== favourite && 990);
  },

  'answer-slowly'(tools) {
    const victim = victimOf(tools);
    const delayMs = 1000 * 2 ** (-5 * tools.random.next());
    return delaying(tools, (message, to) => isAnswer(message) && to === victim && delayMs);
  },

  /** So every honest vote, and every honest log, is needed. */
  'cast-no-votes': () => ({ outgoing: (message) => (message.type.endsWith('/vote') ? undefined : message) }),

  /** Keeps its logs from one replica, and tells that one that it has far more of everything. */
  'hog-fetches'(tools) {
    const victim = victimOf(tools);
    const logs = Array(tools.replicas).fill(1e9);
    const heartbeat = { position: 0, decidedHeight: 1e9, wallUs: 0, logs };
    return {
      outgoing(message, to) {
        if (to !== victim) return message;
        tools.send(to, { type: 'replica/heartbeat', heartbeat });
        return message.type.startsWith('mempool/') || isAnswer(message) ? undefined : message;
      },
    };
  },

  /** Shows its certificates to one replica, which then waits for a leader that knows of no work. */
  'hide-certificates'(tools) {
    const favourite = victimOf(tools);
    const tells = ({ type }) => type === 'mempool/order' || type === 'replica/heartbeat';
    return { outgoing: (message, to) => (tells(message) && to !== favourite ? undefined : message) };
  },

  /** Fills its logs with rivals and with entries for slots that are taken, or about to be. */
  'pad-logs'({ random }) {
    let count = 0;
    const junkFor = (entry) => ({ ...entry, digest: sha256(utf8(`junk ${count++}`)), source: undefined });
    const copies = random.next() < 0.5 ? 1 : 200;
    return {
      compose: (entries) =>
        [
          ...entries,
          ...entries.slice(0, 1).flatMap((entry) => Array.from({ length: copies }, () => junkFor(entry))),
        ].slice(0, 1024),
    };
  },

  'ask-to-recover'({ broadcast, random }) {
    return {
      outgoing(message) {
        if (message.type === 'mempool/pre-order' && random.next() < 0.3) {
          broadcast({ type: 'replica/recover', nonce: ZERO_HASH });
          broadcast({ type: 'replica/nudge' });
        }
        return message;
      },
    };
  },

  'overstate-in-reports'({ self, signLog }) {
    const log = buildLog({ author: self, number: 2 ** 52 }, ZERO_HASH, []);
    const proposals = [{ log, share: signLog(log) }];
    return {
      outgoing: (message) =>
        message.type === 'replica/report'
          ? { ...message, report: { ...message.report, proposals } }
          : message,
    };
  },

  'push-false-pages'({ self, key, cluster }) {
    const checkpoint = { first: 1, count: 1, root: ZERO_HASH };
    const signatures = [{ replica: self, signature: key.sign(checkpointStatement(cluster.id, checkpoint)) }];
    const page = {
      type: 'checkpoints/signatures',
      checkpoints: Array(16).fill({ ...checkpoint, signatures }),
    };
    return { outgoing: (message) => (message.type.startsWith('checkpoints/') ? page : message) };
  },
};
