// Finds the slots that a cut has left empty. Each needs a command that does nothing, or later ones would wait for ever.
import type { Flight } from './flight.js';
import type { Flights } from './flights.js';
import type { Sequences } from './sequences.js';

/** After a signer has failed to sign a filler, which must be signed in the end. */
const REFILL_MS = 1000;

export interface EmptySlot {
  sequence: number;
  /** This client's dropped command. There is none if the slot was an earlier client's. */
  flight?: Flight;
}

export class Fillers {
  /** The last slot that is known to be used. */
  private lastDecided = 0;
  /** The next slot that an earlier client with this key left empty. Endless if there is none. */
  private gap = Number.POSITIVE_INFINITY;
  private refillAtMs = 0;

  constructor(
    private readonly flights: Flights,
    private readonly sequences: Sequences,
  ) {}

  get hasGap(): boolean {
    return this.gap < Number.POSITIVE_INFINITY;
  }

  get isPaused(): boolean {
    return this.refillAtMs > 0 && performance.now() < this.refillAtMs;
  }

  pause(): void {
    this.refillAtMs = performance.now() + REFILL_MS;
  }

  decided(sequence: number): void {
    this.lastDecided = Math.max(this.lastDecided, sequence);
  }

  /** The numbers that this client skipped were those of an earlier client's commands, which the cut may have dropped. */
  findGap(): void {
    const { sequences } = this;
    const first = Math.max(sequences.firstFree, this.lastDecided + 1);
    if (first >= sequences.next) return;
    if (this.flights.size === 0) sequences.next = first;
    else this.gap = Math.min(this.gap, first);
  }

  /** The slot to fill now, if there is one. */
  next(): EmptySlot | undefined {
    if (this.isPaused) return undefined;
    const { flights } = this;
    const flight = flights.unfilled;
    if (flight) return { sequence: flight.command.sequence, flight };
    if (!this.hasGap) return undefined;
    this.gap = Math.max(this.gap, this.lastDecided + 1);
    while (flights.bySequence.has(this.gap)) this.gap++;
    if (this.gap >= this.sequences.next) this.gap = Number.POSITIVE_INFINITY;
    // Ahead of the window if it must, since the commands in flight may wait for this very slot.
    const mayFill = flights.hasRoom || !flights.bySequence.has(this.gap - 1);
    return this.hasGap && mayFill ? { sequence: this.gap } : undefined;
  }
}
