// A cluster at the level of logs: commands arrive, each replica logs them, and order-batches are decided.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { AgreedLog } from '../ordering/types.js';
import { Author, clockUs, type SimulatedCommand } from './author.js';
import { BEHAVIOURS, Behaviour, isVictimSlot } from './behaviours.js';
import { type Links, Network } from './network.js';
import type { HonestLogs } from './promises.js';
import { Random } from './random.js';
import type { Scenario } from './scenario.js';
import { Timeline } from './timeline.js';

/** An attacker's command, made after it saw the victim's. */
export interface Race {
  attacker: Hex;
  victim: Hex;
}

export interface Trace {
  /** One for each interval, some of them empty. */
  batches: AgreedLog[][];
  honestLogs: HonestLogs;
  races: Race[];
}

const ATTACKER = 'attacker';
/** The proposer who is censored or trapped, or who in an ambush reaches only the last replica. */
const TARGET = 'proposer-0';
/** What each quarter of the replicas gets before and after the pause: c < victim < d < a < b < c. */
const CONDORCET_ROTATIONS = [
  ['abc', 'd'],
  ['bc', 'da'],
  ['c', 'dab'],
  ['d', 'abc'],
] as const;

export const runLogModel = (scenario: Scenario, seed: number): Trace => new LogModel(scenario, seed).run();

class LogModel {
  private readonly random: Random;
  private readonly network: Network;
  private readonly timeline = new Timeline();
  private readonly authors: Author[];
  /** One for each faulty replica. They collude: replica 0 injects commands, and all favour them. */
  private readonly behaviours: Behaviour[];
  private readonly attackerLinks: Links;
  /** Each replica's links to its peers. */
  private readonly forwardLinks: Links[];
  private readonly commands = new Map<Hex, SimulatedCommand>();
  private readonly sequences = new Map<Hex, number>();
  private readonly races = new Map<Hex, Race>();
  private readonly undecided: { log: AgreedLog; dueBatch: number }[][];

  constructor(
    private readonly scenario: Scenario,
    seed: number,
  ) {
    const { replicas, faulty, attacks, intervalMs } = scenario;
    this.random = new Random(seed);
    this.network = new Network(scenario, this.random);
    this.authors = Array.from({ length: replicas }, () => new Author());
    this.undecided = this.authors.map(() => []);
    this.attackerLinks = this.network.beside(0);
    this.forwardLinks = this.authors.map((_, replica) => this.network.beside(replica));
    const options = {
      names: BEHAVIOURS.filter((name) => attacks.includes(name)),
      ownProposer: ATTACKER,
      target: TARGET,
      leftOut: [...this.authors.keys()].slice(faulty).slice(-faultsTolerated(replicas)),
      intervalMs,
      leavesGaps: scenario.leavesGaps,
    };
    this.behaviours = Array.from({ length: faulty }, () => new Behaviour(options));
  }

  run(): Trace {
    const { faulty, intervalMs } = this.scenario;
    const clients = Array.from({ length: this.scenario.proposers }, () => this.network.client());
    this.planWorkload(clients, this.scenario.commands);
    const batches: AgreedLog[][] = [];
    do {
      this.timeline.runUntil((batches.length + 1) * intervalMs);
      for (const author of this.authors.keys()) this.closeLog(author, batches.length);
      batches.push(this.decide(batches.length));
    } while (this.isBusy);
    const honestLogs = this.authors.slice(faulty).map(({ chain }) => chain);
    return { batches, honestLogs, races: [...this.races.values()] };
  }

  private get isBusy(): boolean {
    const isDelayed = this.behaviours.some(({ isDelaying }) => isDelaying);
    return isDelayed || !this.timeline.isEmpty || this.undecided.some((logs) => logs.length > 0);
  }

  /** Poisson arrivals, each from a random proposer. */
  private planWorkload(clients: readonly Links[], left: number): void {
    const { attacks, curl, faulty, rate, replicas } = this.scenario;
    this.timeline.at(this.timeline.nowMs + this.random.exponential(1000 / rate), () => {
      const client = this.random.below(clients.length);
      const command = this.create(`proposer-${client}`);
      const isLone = attacks.includes('ambush') && command.proposer === TARGET;
      const links = clients[client] as Links;
      if (curl) this.sendThrough(replicas - 1 - (client % (replicas - faulty)), command, links);
      else this.send(command, links, isLone ? [replicas - 1] : this.authors.keys());
      if (attacks.includes('condorcet') && command.proposer === TARGET && isVictimSlot(command))
        this.trap(command);
      if (left > 1) this.planWorkload(clients, left - 1);
    });
  }

  private create(proposer: Hex): SimulatedCommand {
    const sequence = (this.sequences.get(proposer) ?? 0) + 1;
    this.sequences.set(proposer, sequence);
    const digest = `${this.random
      .below(2 ** 32)
      .toString(16)
      .padStart(8, '0')}${this.commands.size.toString(16)}`;
    const command = { proposer, sequence, digest };
    this.commands.set(digest, command);
    return command;
  }

  private send(command: SimulatedCommand, links: Links, replicas: Iterable<number>): void {
    for (const replica of replicas) {
      this.timeline.at(links.arrivalMs(replica, this.timeline.nowMs), () => this.arrive(replica, command));
    }
  }

  /** As with curl: one replica gets the command, and forwards it to all its peers at once. */
  private sendThrough(gateway: number, command: SimulatedCommand, links: Links): void {
    this.timeline.at(links.arrivalMs(gateway, this.timeline.nowMs), () => {
      this.arrive(gateway, command);
      this.send(command, this.forwardLinks[gateway] as Links, this.authors.keys());
    });
  }

  private arrive(replica: number, command: SimulatedCommand): void {
    const author = this.authors[replica] as Author;
    if (author.knows(command)) return;
    author.accept(command, this.timeline.nowMs);
    if (replica === 0 && this.behaviours[0]?.frontRuns(command)) this.race(command);
  }

  private race(victim: SimulatedCommand): void {
    if (this.races.has(victim.digest)) return;
    const command = this.create(ATTACKER);
    this.races.set(victim.digest, { attacker: command.digest, victim: victim.digest });
    this.send(command, this.attackerLinks, this.authors.keys());
  }

  /**
   * The Condorcet attack at its best: the attacker knows when the victim sends, opens a cycle round it
   * an instant before, races the victim once it arrives, and closes the cycle an interval later.
   */
  private trap(victim: SimulatedCommand): void {
    const { nowMs } = this.timeline;
    // Four keys, since intake would put one proposer's commands back in sequence.
    const cycle = new Map(
      [...'abcd'].map((name) => [name, this.create(`${ATTACKER}-${name}-${victim.digest}`)]),
    );
    const deliver = (half: 0 | 1) => (): void => {
      for (const replica of this.authors.keys()) {
        for (const name of CONDORCET_ROTATIONS[replica % 4]?.[half] ?? '') {
          this.arrive(replica, cycle.get(name) as SimulatedCommand);
        }
      }
    };
    deliver(0)();
    this.timeline.at(nowMs + this.scenario.intervalMs / 2, () => this.race(victim));
    this.timeline.at(nowMs + this.scenario.intervalMs, deliver(1));
  }

  private closeLog(author: number, batch: number): void {
    const { attacks, lateBatches, replicas } = this.scenario;
    const behaviour = this.behaviours[author];
    const honest = (this.authors[author] as Author).close();
    const entries = behaviour?.compose(honest, clockUs(this.timeline.nowMs)) ?? honest;
    if (entries.length === 0 || behaviour?.isSilent) return;
    const isLast = author === replicas - 1;
    this.undecided[author]?.push({ log: { author, entries }, dueBatch: batch + (isLast ? lateBatches : 0) });

    const commands = entries.map(({ digest }) => this.commands.get(digest) as SimulatedCommand);
    if (isLast && attacks.includes('ambush')) this.ambush(author, commands);
    this.relay(author, commands);
  }

  /** The attacker reads the log when it is proposed, which is before anyone may relay from it. */
  private ambush(author: number, commands: readonly SimulatedCommand[]): void {
    this.timeline.at(this.timeline.nowMs + this.network.hopMs(author, 0), () => {
      for (const command of commands) if (command.proposer === TARGET) this.race(command);
    });
  }

  /** Whoever still lacks a command when the log's certificate comes logs it then. */
  private relay(author: number, commands: readonly SimulatedCommand[]): void {
    const missing = this.authors.map((other) => commands.filter((command) => !other.knows(command)));
    const certifiedMs =
      this.timeline.nowMs +
      this.network.certifyMs(
        author,
        missing.map(({ length }) => length > 0),
      );
    missing.forEach((list, replica) => {
      if (list.length === 0) return;
      this.timeline.at(certifiedMs + this.network.hopMs(author, replica), () => {
        for (const command of list) this.arrive(replica, command);
      });
    });
  }

  /** Leaders take turns, and an honest one names every log that is due. */
  private decide(batch: number): AgreedLog[] {
    const faultyLeader = this.behaviours[batch % this.scenario.replicas];
    return this.undecided.flatMap((logs, author) => {
      if (faultyLeader?.leavesOut(author)) return [];
      const due = logs.findLastIndex(({ dueBatch }) => dueBatch <= batch) + 1;
      return logs.splice(0, due).map(({ log }) => log);
    });
  }
}
