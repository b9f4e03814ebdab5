// Load for tests that hurt real replica processes, and the check that nothing answered was lost.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { connect } from '../../sdk/index.js';
import { Random } from '../../server/simulation/random.js';
import { until } from '../support/basics.js';
import { spawnCluster } from '../support/cluster.js';
import { readHistory } from '../support/pages.js';

const PATIENCE_MS = 300_000;

export class Traffic {
  /** The position and digest that each request was answered with. */
  answers = new Map();
  sent = 0;
  running = [];

  /** Starts four replica processes, and clients that make one command of each request. */
  static async start(options = {}) {
    const net = await spawnCluster(options);
    const connectOne = () => connect({ cluster: net.cluster, requestsPerCommand: 1, timeoutMs: PATIENCE_MS });
    const clients = await Promise.all([connectOne(), connectOne(), connectOne()]);
    onTestFinished(async () => {
      await Promise.all(clients.map((client) => client.close()));
      await net.close();
    });
    return Object.assign(new Traffic(), { net, clients });
  }

  async submit(padding = '') {
    const request = `request ${++this.sent}${padding}`;
    const { position, digest } = await this.clients[this.sent % this.clients.length].submit(request);
    this.answers.set(request, { position, digest });
  }

  async submitMany(count, atOnce = 100) {
    const last = this.sent + count;
    const work = async () => {
      while (this.sent < last) await this.submit();
    };
    await Promise.all(Array.from({ length: atOnce }, work));
  }

  keepBusy(atOnce = 12) {
    this.busy = true;
    const work = async () => {
      while (this.busy) await this.submit();
    };
    this.running = Array.from({ length: atOnce }, work);
  }

  async rest() {
    this.busy = false;
    await Promise.all(this.running);
  }

  /** Waits until requests that were sent after this call have been answered. */
  async progress() {
    const goal = this.sent + 5;
    await until(() => this.answers.size >= goal, PATIENCE_MS);
  }

  /** Kills one replica, or one time in four all of them, at a moment drawn from the seed, and starts them again. */
  async killRepeatedly(times, seed) {
    const random = new Random(seed);
    for (let time = 0; time < times; time++) {
      await sleep(random.below(150));
      const victims = time % 4 === 3 ? [0, 1, 2, 3] : [random.below(4)];
      await Promise.all(victims.map((replica) => this.net.kill(replica)));
      await Promise.all(victims.map((replica) => this.net.start(replica)));
      await this.progress();
    }
  }

  caughtUp(replica, position = this.answers.size) {
    return until(async () => (await this.net.status(replica)).receiptPosition >= position, PATIENCE_MS);
  }

  /** Every replica holds every request once, at the position that its client was told. */
  async expectNothingLost(replicas = [0, 1, 2, 3]) {
    await this.rest();
    expect(this.answers.size).toBe(this.sent);
    for (const replica of replicas) {
      await this.caughtUp(replica);
      const history = await readHistory(this.net.urls[replica]);
      const held = history.map(({ requests, position, digest }) => [requests[0], { position, digest }]);
      expect(held.length).toBe(this.answers.size);
      expect(held).toEqual([...this.answers].sort(([, a], [, b]) => a.position - b.position));
    }
  }
}
