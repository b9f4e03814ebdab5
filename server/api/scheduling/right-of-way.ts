// One client can keep the whole cluster busy, and every other client's command then queues behind its own. So while a
// light client is submitting, a heavy one is held to a part of the replica's time. Among themselves they are not.
// That part is earned by the clock in pace.ts, so it is small only while ordering is slow.
// Keys and connections are free, so "one client" is taken in three ways, and each gives way to a light one of its kind:
// a connection, the busy connections of an address together, and an address.
import type { Command } from '../../../sdk/protocol/command.js';
import { hasEnvelope } from '../../../sdk/protocol/sealing/envelope.js';
import { Allowance } from '../../context/allowance.js';
import { Cadence } from './cadence.js';
import type { Client } from './fair-queue.js';
import { LightClients } from './light-clients.js';
import type { Pace } from './pace.js';
import { type Orderer, Spread } from './spread.js';

/** Taking a command in is about a quarter of all that it costs a replica. */
const SHARE = 0.06;
const BURST_MS = 50;
/** Costs that come later, scaled as the time of taking a command in is. Opening takes an X25519 call for each member. */
const OPENING_MS_A_MEMBER = 0.04;
const MS_A_BYTE = 4 / 2 ** 20;
const MS_A_REQUEST = 0.002;
/**
 * Replicas take turns among connections in different orders. They then fetch and relay what others read first, and a
 * wave takes several times as long as for one connection's commands.
 */
const COST_OF_TAKING_TURNS = 4;
/** What is booked for a connection's first command. */
const FIRST_COMMAND_MS = 0.15;
/** What counts as one more command toward a connection's cadence. */
const BYTES_A_UNIT = 32 * 1024;
const REQUESTS_A_UNIT = 256;
const FORGET_ADDRESS_MS = 10_000;
/** So that a client that gives way is read a few commands at a time, and not woken for each. */
const LEAST_SLEEP_MS = 5;
/** A wait gets shorter when the pace rises or the light clients leave. */
const LONGEST_SLEEP_MS = 100;

export const lookAgainMs = (waitMs: number): number => Math.min(waitMs + LEAST_SLEEP_MS, LONGEST_SLEEP_MS);

/** A place in line for one command or request. Call one of the last three, once. */
export interface Turn {
  /** An estimate. Ask again until it is 0. */
  waitMs(): number;
  /** `isNew` if no peer had brought the command here already, and `hasMore` if more has arrived behind it. */
  tookCommand(command: Command, spentMs: number, isNew: boolean, hasMore?: boolean): void;
  tookRequest(): void;
  cancel(): void;
}

interface Connection {
  time: Allowance;
  lastMs: number;
  cadence: Cadence;
}

interface Address {
  time: Allowance;
  timeOfBusy: Allowance;
  seenAtMs: number;
}

const newTime = (): Allowance => new Allowance(SHARE, BURST_MS);

export class RightOfWay {
  private readonly connections = new WeakMap<object, Connection>();
  /** The least recent first. */
  private readonly addresses = new Map<string, Address>();
  private readonly lastInLine = new WeakMap<Allowance, Connection>();
  private readonly lightConnections = new LightClients();
  private readonly calmConnections = new LightClients();
  private readonly lightAddresses = new LightClients();
  private readonly spread: Spread;

  constructor(
    private readonly replica: Orderer,
    private readonly pace: Pace,
  ) {
    this.spread = new Spread(replica);
  }

  /** The likely cost is charged at once, so connections that share an allowance are served in the order of asking. */
  book(client: Client, bytes: number, isCommand = true): Turn {
    const { pace } = this;
    const bookedAtMs = performance.now();
    const pacedMs = pace.now();
    const connection = this.connectionOf(client);
    const address = this.addressOf(client, bookedAtMs);
    const members = this.replica.cluster.replicas.length;
    // Each replica has a gateway of its own, and all pay for what any of them proposes.
    const bookedMs = isCommand
      ? Math.max(connection.lastMs, bytes * MS_A_BYTE)
      : members * (MS_A_REQUEST + bytes * MS_A_BYTE);
    const cadenceLeft = connection.cadence.left(bookedAtMs);
    const addressLeft = address.time.balance(pacedMs) / BURST_MS;
    this.lightConnections.note(connection, connection.time.balance(pacedMs) / BURST_MS, bookedAtMs);
    this.calmConnections.note(connection, cadenceLeft, bookedAtMs);
    this.lightAddresses.note(address, addressLeft, bookedAtMs);

    const lineFor = (time: Allowance, light: LightClients) => {
      // A client that had the replica to itself owes little for that.
      if (!light.isAnyPresent(bookedAtMs))
        time.grant(Math.max(0, -BURST_MS - time.balance(pacedMs)), 0, pacedMs);
      const untilMs = pacedMs + time.waitMs(pacedMs);
      const takesTurns = isCommand && (this.lastInLine.get(time) ?? connection) !== connection;
      const factor = takesTurns ? COST_OF_TAKING_TURNS : 1;
      this.lastInLine.set(time, connection);
      time.spend(factor * bookedMs, pacedMs);
      return { time, light, untilMs, factor };
    };
    const lines = [
      lineFor(connection.time, this.lightConnections),
      lineFor(address.time, this.lightAddresses),
    ];
    if (cadenceLeft < 0) lines.push(lineFor(address.timeOfBusy, this.calmConnections));

    let wasHeld = false;
    const settle = (costMs: number, units: number, hasMore = false): void => {
      const nowMs = pace.now();
      for (const { time, factor } of lines) {
        if (costMs < bookedMs) time.grant(factor * (bookedMs - costMs), 0, nowMs);
        // More may be a stall of the whole process.
        else time.spend(Math.min(factor * (costMs - bookedMs), 2 * BURST_MS), nowMs);
      }
      if (wasHeld) connection.cadence.wasHeldUntil(performance.now());
      if (units > 0) connection.cadence.count(units, hasMore);
    };
    return {
      waitMs() {
        const nowMs = performance.now();
        let waitMs = 0;
        for (const { light, untilMs } of lines)
          if (untilMs > pacedMs && light.isAnyPresent(nowMs))
            waitMs = Math.max(waitMs, pace.msUntil(untilMs));
        wasHeld ||= waitMs > 0;
        return waitMs;
      },
      tookCommand: ({ body, requestCount }, spentMs, isNew, hasMore) => {
        const isSealed = hasEnvelope(body);
        const spread = this.spread.next(performance.now());
        // Not for a light client, nor at a replica that is only behind in reading what all were sent.
        const isSpread = isNew && (cadenceLeft < 0 || addressLeft < 1 / 2);
        const costMs = (spentMs + (isSealed ? members * OPENING_MS_A_MEMBER : 0)) * (isSpread ? spread : 1);
        connection.lastMs = Math.min(costMs, 2 * connection.lastMs + FIRST_COMMAND_MS);
        settle(
          costMs,
          (isSealed ? members : 1) + bytes / BYTES_A_UNIT + requestCount / REQUESTS_A_UNIT,
          hasMore,
        );
      },
      tookRequest: () => settle(bookedMs, 1 + bytes / BYTES_A_UNIT),
      cancel: () => settle(0, 0),
    };
  }

  private connectionOf(client: Client): Connection {
    const connection = this.connections.get(client.connection) ?? {
      time: newTime(),
      lastMs: FIRST_COMMAND_MS,
      cadence: new Cadence(),
    };
    this.connections.set(client.connection, connection);
    return connection;
  }

  private addressOf(client: Client, nowMs: number): Address {
    const { addresses } = this;
    const address = addresses.get(client.address) ?? { time: newTime(), timeOfBusy: newTime(), seenAtMs: 0 };
    address.seenAtMs = nowMs;
    addresses.delete(client.address);
    addresses.set(client.address, address);
    for (const [name, { seenAtMs }] of addresses) {
      if (nowMs < seenAtMs + FORGET_ADDRESS_MS) break;
      addresses.delete(name);
    }
    return address;
  }
}
