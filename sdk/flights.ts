// The commands that a client has in flight. Each is sent again until its fate is proven, even if nobody waits
// for it any more, because a command that never arrives would hold up all later ones.
import { Flight, type Outcome } from './flight.js';
import { type Link, quoteReplica } from './link.js';
import { type Command, signatureOf } from './protocol/command.js';
import { placeOf } from './protocol/epochs/epoch.js';
import {
  encodeClientFrame,
  type FrameOf,
  MAX_FRAME_COMMANDS,
  type ReplicaFrame,
  SHARED_FRAME_BYTES,
  splitForFrames,
} from './protocol/frames.js';
import type { Replicas } from './replicas.js';
import type { RequestGroup } from './request-group.js';
import { type Owner, Reservations } from './reservations.js';

export const SWEEP_MS = 50;
/** In sweeps: the longest back-off after a refusal, and the wait before a command nobody answers is repeated. */
const MAX_PATIENCE = 32;
const SILENT_SWEEPS = 100;
/** The same wait for a command of an earlier epoch. All new commands wait for it, and a cut may have displaced it. */
const CROSSING_SWEEPS = 20;
const MAX_BYTES_IN_FLIGHT = 8 * 2 ** 20;

export class Flights {
  /** Oldest first. */
  readonly bySequence = new Map<number, Flight>();
  /** The latest refusal of a command that is still in flight, for error messages. */
  private refusal: { flight: Flight; text: string } | undefined;
  private unsent: Flight[] = [];
  private bytes = 0;
  /** Halves when f+1 replicas refuse a command, and grows by one with each commit. */
  private window: number;
  /** Refusals up to here come from before the window was last halved. */
  private slowedThrough = 0;
  private refusedThrough = 0;
  private lastSequence = 0;
  private readonly reservations: Reservations;

  constructor(
    private readonly replicas: Replicas,
    private readonly maxCommands: number,
    private readonly ended: (flight: Flight, outcome: Outcome) => void,
  ) {
    this.window = maxCommands;
    this.reservations = new Reservations(replicas, (sequence, owner) => this.owned(sequence, owner));
  }

  get size(): number {
    return this.bySequence.size;
  }

  get hasRoom(): boolean {
    return this.size < this.window && this.bytes < MAX_BYTES_IN_FLIGHT;
  }

  /** Whether a command of an earlier epoch is undecided. */
  get isCrossing(): boolean {
    const [oldest] = this.bySequence.values();
    return oldest !== undefined && oldest.epoch !== this.replicas.cluster;
  }

  /** The first dropped command that has no filler. */
  get unfilled(): Flight | undefined {
    if (!this.isCrossing) return undefined;
    return [...this.bySequence.values()].find(({ isDropped, filler }) => isDropped && !filler);
  }

  get lastRefusal(): string | undefined {
    return this.refusal?.text;
  }

  /**
   * `secret` is what all holders of the key know. A signer's holders share only the command's signature, so that
   * is kept from the replicas until the reservation is decided. `seed` is that of a sealed command, which
   * needs no reservation, because no other client can make the same one.
   */
  add(command: Command, groups: RequestGroup[], secret?: Uint8Array, seed?: Uint8Array): void {
    const flight = new Flight(this.replicas, command, groups, this.decided, seed);
    this.bySequence.set(command.sequence, flight);
    this.lastSequence = Math.max(this.lastSequence, command.sequence);
    this.bytes += command.body.length;
    this.unsent.push(flight);
    if (!this.replicas.reserves || seed || groups.length === 0) return;
    flight.owner = undefined;
    flight.isSecret = secret === undefined;
    this.reservations.add(command.sequence, command.digest, secret ?? signatureOf(command));
  }

  fill(flight: Flight, filler: Command): void {
    flight.filler = filler;
    flight.refusedBy = [];
    flight.patience = 1;
    for (const link of this.replicas.audience) flight.forget(link);
    this.unsent.push(flight);
  }

  /** Call for each new epoch. */
  enter(isBanned: boolean): void {
    const { replicas } = this;
    for (const flight of this.bySequence.values()) {
      flight.enter(replicas.cluster, isBanned);
      flight.refusedBy = flight.refusedBy.filter((link) => replicas.audience.includes(link));
      flight.sweepsSinceBroadcast = 0;
    }
    this.reservations.enter();
  }

  /** Sends all that was added since the last call, in one frame where it fits. */
  flush(): void {
    const frames = this.framesOf(this.unsent);
    this.unsent = [];
    this.reservations.flush();
    for (const frame of frames) this.replicas.broadcast(frame, this.replicas.audience);
  }

  probed(link: Link): void {
    this.reservations.resend(link);
  }

  received(link: Link, frame: ReplicaFrame): void {
    const { replica } = link;
    if (frame.kind === 'replies') {
      const { checkpoint, signature } = frame;
      if (replica === undefined) return;
      for (const { sequence, bytes } of frame.replies) {
        this.bySequence.get(sequence)?.addReply({ replica, checkpoint, signature, bytes });
      }
    } else if (frame.kind === 'welcome') this.resend(link, [...this.bySequence.values()]);
    else if (frame.kind === 'entered') this.entered(link);
    else if (frame.kind === 'receipt') void this.bySequence.get(frame.sequence)?.addReceipt(link, frame);
    else if (frame.kind === 'taken') this.taken(link, frame);
    else if (frame.kind === 'refused') this.refused(link, frame);
    else this.reservations.received(link, frame);
  }

  sweep(): void {
    this.reservations.sweep();
    for (const flight of this.bySequence.values()) this.weighPruned(flight);
    const flights = [...this.bySequence.values()];
    for (const flight of flights) {
      flight.idleSweeps++;
      flight.sweepsSinceBroadcast++;
    }
    // Later commands wait for the oldest, so repeating them all would only add to an overload.
    const { cluster, audience } = this.replicas;
    const [oldest] = flights;
    for (const flight of flights) {
      const isCrossing = flight.epoch !== cluster;
      if (!isCrossing && flight !== oldest) break;
      if (flight.sweepsSinceBroadcast >= (isCrossing ? CROSSING_SWEEPS : SILENT_SWEEPS))
        flight.refusedBy = [...audience];
    }
    const due = flights
      .slice(0, this.window)
      .filter((flight) => flight.refusedBy.length > 0 && flight.idleSweeps >= flight.patience);
    for (const flight of due) flight.patience = Math.min(flight.patience * 2, MAX_PATIENCE);
    this.retry(due);
  }

  /** Of f+1 members one is honest, so the slot is used. The others get time to prove by which command. */
  private weighPruned(flight: Flight): void {
    const { faults, quorum } = this.replicas;
    const count = flight.prunedBy && !flight.commit ? this.replicas.countMembers(flight.prunedBy) : 0;
    // After a quorum, too few are left for f+1 replies, but one may have a whole receipt of an earlier epoch.
    if (count > faults && ++flight.prunedSweeps >= (count < quorum ? SILENT_SWEEPS : CROSSING_SWEEPS))
      this.decided(flight, { kind: 'pruned' });
  }

  /** Sends commands again to the replicas that refused them. */
  private retry(flights: Flight[]): void {
    if (flights.length === 0) return;
    for (const link of this.replicas.audience)
      this.resend(
        link,
        flights.filter(({ refusedBy }) => refusedBy.includes(link)),
      );
    for (const flight of flights) {
      if (this.replicas.countMembers(flight.refusedBy) === this.replicas.links.length)
        flight.sweepsSinceBroadcast = 0;
      flight.refusedBy = [];
      flight.idleSweeps = 0;
    }
  }

  /** A commit has made room for one command, and a second finds out whether there is more. */
  private useFreedRoom(): void {
    const refused = [...this.bySequence.values()].filter(
      ({ refusedBy }) => this.replicas.countMembers(refusedBy) > this.replicas.faults,
    );
    const next = refused.slice(0, 2);
    for (const flight of next) flight.patience = 1;
    this.retry(next);
  }

  /** It may take now what it refused. As a learner it sent no replies, and now it has the receipts. */
  private entered(link: Link): void {
    const owed = ({ refusedBy, epoch, isDropped }: Flight): boolean =>
      isDropped || refusedBy.includes(link) || placeOf(epoch, link.key) < 0;
    this.resend(link, [...this.bySequence.values()].filter(owed));
  }

  private taken(link: Link, frame: FrameOf<'taken'>): void {
    const flight = this.bySequence.get(frame.sequence);
    if (flight?.hasProofAt(link, frame))
      link.send(encodeClientFrame({ kind: 'commands', bodies: [flight.command.body] }));
    else void flight?.addTaken(link, frame);
  }

  private refused(link: Link, { sequence, code, detail }: FrameOf<'refused'>): void {
    const flight = this.bySequence.get(sequence);
    if (code === 'proposer-not-allowed' || code === 'too-large') flight?.bannedBy?.add(link);
    if (flight && code === 'pruned') flight.prunedBy = (flight.prunedBy ?? new Set<Link>()).add(link);
    if (!flight || flight.refusedBy.includes(link)) return;
    this.refusedThrough = Math.max(this.refusedThrough, sequence);
    this.refusal = { flight, text: `${link.name} refused it: ${quoteReplica(`${detail} (${code})`)}` };
    flight.refusedBy.push(link);
    // The refusals at a cut, or of a pruned slot, are no sign of overload.
    if (code === 'pruned' || flight.epoch !== this.replicas.cluster || sequence <= this.slowedThrough) return;
    if (this.replicas.countMembers(flight.refusedBy) <= this.replicas.faults) return;
    this.window = Math.ceil(Math.min(this.window, this.size) / 2);
    this.slowedThrough = this.lastSequence;
  }

  private owned(sequence: number, owner: Owner): void {
    const flight = this.bySequence.get(sequence);
    if (!flight) return;
    const { isSecret, commit } = flight;
    flight.owner = owner;
    flight.isSecret = false;
    // Another's command is sent too, because its owner may be gone, and the slot must be filled.
    if (commit) this.decided(flight, commit);
    else if (isSecret) this.broadcast(flight);
  }

  private readonly decided = (flight: Flight, outcome: Outcome): void => {
    const { sequence, body } = flight.command;
    if (this.bySequence.get(sequence) !== flight) return;
    if (outcome.kind === 'rivalled') {
      this.broadcast(flight);
      return;
    }
    if (outcome.kind === 'committed' && flight.owner === undefined) {
      flight.commit = outcome;
      return;
    }
    this.reservations.remove(sequence);
    this.bySequence.delete(sequence);
    this.bytes -= body.length;
    this.window = Math.min(this.window + 1, this.maxCommands);
    if (this.refusal?.flight === flight) this.refusal = undefined;
    if (sequence <= this.refusedThrough) this.useFreedRoom();
    this.ended(flight, flight.owner === 'other' ? { kind: 'lost' } : outcome);
  };

  private broadcast(flight: Flight): void {
    for (const frame of this.framesOf([flight])) this.replicas.broadcast(frame, this.replicas.audience);
  }

  private resend(link: Link, flights: Flight[]): void {
    for (const flight of flights) flight.forget(link);
    for (const frame of this.framesOf(flights)) link.send(frame);
  }

  private framesOf(flights: readonly Flight[]): Uint8Array[] {
    const maxBytes = Math.min(SHARED_FRAME_BYTES, this.replicas.cluster.limits.commandBytes);
    const all = flights.flatMap(({ body }) => (body ? [body] : []));
    const runs = splitForFrames(all, (body) => body.length, maxBytes, MAX_FRAME_COMMANDS);
    return runs.map((bodies) => encodeClientFrame({ kind: 'commands', bodies }));
  }
}
