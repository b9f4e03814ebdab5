// How far one author's backlog may run ahead of the others'. Clients' commands fill all backlogs alike. One replica's
// own commands are valid too, but a full backlog of them would make every wave as slow as it is at peak load.
import type { Context } from '../context/context.js';
import type { Usage } from './budget.js';
import type { Chain } from './chain.js';
import type { Candidate } from './pool.js';

/** The unit is what a small plain command costs a replica. */
const BYTES_A_UNIT = 32 * 1024;
const LEAST_UNITS = 16;
/** Where waves take long anyway, a larger one delays little. Load must not count, or a flood would widen its own lead. */
const UNITS_A_ROUND_TRIP_MS = 4;
/** Past its lead, an author may still bring in so much. A hard limit could deadlock, as one on relay would. */
const UNITS_A_MS = 0.25;
/** Backlogs empty with every wave, so the others' largest is remembered for this long. */
const MEMORY_MS = 2000;
/** A command that has waited so long for a quorum of logs waits for an author that the lead holds up. */
const NEEDED_AFTER_MS = 20;
const NEEDED_AFTER_ROUND_TRIPS = 4;
/** About what a unit adds to a wave, so that a head start that was of no use costs no more than the flood does. */
const DEFER_MS_A_UNIT = 0.25;
/** An author keeps to this part of the fixed lead and the rate, since voters see the backlogs at another moment. */
export const OWN_PART = 1 / 2;

export class Lead {
  private peak = { commands: 0, bytes: 0, atMs: Number.NEGATIVE_INFINITY };
  /** The commands that are in some certified log and not yet in a quorum of them, oldest first. */
  private readonly short = new Map<Candidate, number>();
  /** By author: its backlog with the log that its lead holds up, in units. */
  private readonly wanted: number[] = [];
  private readonly grewAtMs: number[] = [];

  constructor(
    private readonly context: Context,
    private readonly chains: readonly Chain[],
  ) {}

  /** Call when one more author has certified a command. */
  logged(candidate: Candidate): void {
    const { quorum, nowMs } = this.context;
    const logs = countLogs(candidate.loggedIn);
    if (logs >= quorum) this.short.delete(candidate);
    else if (logs === 1) this.short.set(candidate, nowMs);
  }

  slotTaken(candidate: Candidate): void {
    this.short.delete(candidate);
  }

  /**
   * An honest author may be flooded while others are silent, and then all wait behind its flood. To let others'
   * commands overtake would be unfair, so its lead is lifted. If it is not yet, the replica is woken when it is.
   */
  isNeeded(author: number, introduced: readonly Candidate[]): boolean {
    const { backlog } = this.chains[author] as Chain;
    const weight = this.weightOf(introduced.some(({ hasEnvelope }) => hasEnvelope));
    const bytes = introduced.reduce((sum, { size }) => sum + size, 0);
    const units = unitsOf(backlog, weight) + unitsOf({ commands: introduced.length, bytes }, weight);
    this.wanted[author] = units;
    for (const [candidate, sinceMs] of this.short)
      if (!candidate.loggedIn[author])
        return this.context.isDue(sinceMs + this.neededAfterMs + this.deferMs(author, units, candidate));
    return false;
  }

  /**
   * A faulty author can flood an honest one, to seem as needed as that is. So where authors that want less could
   * complete the quorum, they get a head start. They may be faulty and never do it, so it has an end.
   */
  private deferMs(author: number, units: number, { loggedIn }: Candidate): number {
    const { quorum, nowMs, self } = this.context;
    // Voters can compare only the logs that they are shown.
    if (author === self) return 0;
    const others = this.chains.flatMap(({ backlog }, other) => {
      const isSilent = nowMs > (this.grewAtMs[other] ?? Number.NEGATIVE_INFINITY) + MEMORY_MS;
      if (other === author || loggedIn[other] || isSilent) return [];
      return Math.max(this.wanted[other] ?? 0, unitsOf(backlog, 1));
    });
    const enough = others.sort((a, b) => a - b)[quorum - countLogs(loggedIn) - 1];
    return enough === undefined ? 0 : Math.max(0, units - enough) * DEFER_MS_A_UNIT;
  }

  /** Call when a chain has grown. Of f+1 authors one is honest, so faulty ones cannot raise the mark. */
  observe(author: number): void {
    const { faults, nowMs } = this.context;
    this.grewAtMs[author] = nowMs;
    this.wanted[author] = 0;
    const common = (field: keyof Usage): number =>
      this.chains.map(({ backlog }) => backlog[field]).sort((a, b) => b - a)[faults] ?? 0;
    const now = { commands: common('commands'), bytes: common('bytes'), atMs: nowMs };
    if (nowMs > this.peak.atMs + MEMORY_MS || unitsOf(now, 1) >= unitsOf(this.peak, 1)) this.peak = now;
  }

  /**
   * By the number of these new commands that its next log holds, how long after its last log an author must wait.
   * `part` is 1 for a voter.
   */
  waitsMs(chain: Chain, introduced: readonly Candidate[], part: number): (count: number) => number {
    const weight = this.weightOf(introduced.some(({ hasEnvelope }) => hasEnvelope));
    const room = Math.max(0, this.units(weight, part) - unitsOf(chain.backlog, weight));
    const bytesOfFirst = [0];
    for (const { size } of introduced) bytesOfFirst.push((bytesOfFirst.at(-1) as number) + size);
    return (commands) =>
      Math.max(0, unitsOf({ commands, bytes: bytesOfFirst[commands] ?? 0 }, weight) - room) /
      (2 * part * UNITS_A_MS);
  }

  /** Whether this replica's own backlog has used up its lead, and one sender has the least lead's worth in it. */
  isUsedUpBy(sender: Usage, backlog: Usage, isSealed: boolean): boolean {
    const weight = this.weightOf(isSealed);
    // So much past the lead is logged before this replica would count as needed.
    const most = this.units(weight, OWN_PART) + this.neededAfterMs * UNITS_A_MS;
    return unitsOf(sender, weight) >= LEAST_UNITS && unitsOf(backlog, weight) + weight > most;
  }

  private get neededAfterMs(): number {
    return NEEDED_AFTER_MS + NEEDED_AFTER_ROUND_TRIPS * (this.context.roundTrip.ms ?? 0);
  }

  /** Opening a sealed command takes an X25519 call for each member. */
  private weightOf(isSealed: boolean): number {
    return isSealed ? this.context.replicas : 1;
  }

  private units(weight: number, part: number): number {
    const { roundTrip, nowMs } = this.context;
    const others = nowMs > this.peak.atMs + MEMORY_MS ? 0 : unitsOf(this.peak, weight);
    return 2 * part * (LEAST_UNITS + UNITS_A_ROUND_TRIP_MS * roundTrip.leastMs) + 2 * others;
  }
}

const unitsOf = ({ commands, bytes }: Usage, weight: number): number =>
  commands * weight + bytes / BYTES_A_UNIT;

const countLogs = (loggedIn: readonly number[]): number =>
  loggedIn.reduce((count, number) => count + Number(number > 0), 0);
