// One-way delays to the replicas, from clients and from each other.
import { quorumSize } from '../../sdk/protocol/cluster.js';
import type { Random } from './random.js';
import type { Scenario } from './scenario.js';

/** A sender's links to every replica. Each delivers in order, as TCP does. */
export class Links {
  private readonly lastArrivalMs: number[];

  constructor(
    readonly delaysMs: readonly number[],
    private readonly jitterMs: number,
    private readonly random: Random,
  ) {
    this.lastArrivalMs = delaysMs.map(() => 0);
  }

  arrivalMs(replica: number, sentMs: number): number {
    const unorderedMs = sentMs + (this.delaysMs[replica] as number) + this.random.exponential(this.jitterMs);
    const arrivalMs = Math.max(unorderedMs, this.lastArrivalMs[replica] as number);
    this.lastArrivalMs[replica] = arrivalMs;
    return arrivalMs;
  }
}

export class Network {
  private readonly replicaSites: number[];
  private readonly betweenReplicasMs: number[][];

  constructor(
    private readonly scenario: Scenario,
    private readonly random: Random,
  ) {
    const sites = random.shuffled(scenario.latencies?.sites.map((_, site) => site) ?? [0]);
    this.replicaSites = Array.from(
      { length: scenario.replicas },
      (_, i) => sites[i % sites.length] as number,
    );
    this.betweenReplicasMs = this.replicaSites.map((site, from) => this.delaysFrom(site).with(from, 0));
  }

  /** How long one message between replicas takes. */
  hopMs(from: number, to: number): number {
    if (from === to) return 0;
    return (this.betweenReplicasMs[from]?.[to] as number) + this.random.exponential(this.scenario.jitterMs);
  }

  /** How long a log takes to gather a quorum of votes. A voter that lacks a body fetches it first. */
  certifyMs(author: number, lacksBodies: readonly boolean[]): number {
    const roundTripMs = (voter: number): number => this.hopMs(author, voter) + this.hopMs(voter, author);
    const votesMs = lacksBodies.map((lacks, voter) => roundTripMs(voter) + (lacks ? roundTripMs(voter) : 0));
    return votesMs.sort((a, b) => a - b)[quorumSize(this.scenario.replicas) - 1] as number;
  }

  /** A client at a random site. */
  client(): Links {
    const site = this.random.below(this.scenario.latencies?.sites.length ?? 1);
    return new Links(this.delaysFrom(site), this.scenario.jitterMs, this.random);
  }

  /** A client on a replica's own machine. */
  beside(replica: number): Links {
    return new Links(this.betweenReplicasMs[replica] as number[], this.scenario.jitterMs, this.random);
  }

  private delaysFrom(site: number): number[] {
    const roundTripsMs = this.scenario.latencies?.roundTripMs[site];
    return this.replicaSites.map((to) =>
      roundTripsMs ? (roundTripsMs[to] as number) / 2 : this.random.next() * this.scenario.maxDelayMs,
    );
  }
}
