// Two clients with one key make the very same command when they put the same requests in one slot, and it commits
// once. So a client reserves each command, and a replica grants it to the first who asks. Any two quorums share an
// honest replica, so at most one client owns the command.
//
// A reservation goes by a name that only holders of the key can derive, and that differs for each replica. So
// neither a stranger nor a faulty replica can reserve a client's command at an honest replica.
import { randomBytes } from '@noble/hashes/utils.js';
import type { Link } from './link.js';
import { type Hex, sha256, toHex, utf8 } from './protocol/bytes.js';
import { Writer } from './protocol/codec.js';
import {
  encodeClientFrame,
  MAX_FRAME_COMMANDS,
  NONCE_BYTES,
  type ReplicaFrame,
  splitForFrames,
} from './protocol/frames.js';
import { QUORUM_PATIENCE_SWEEPS, type Replicas } from './replicas.js';

const TAG = utf8('phalanx/reservation/v1');

/** Whose call the command's one run answers. With `unknown`, it is either's. */
export type Owner = 'self' | 'other' | 'unknown';

interface Reservation {
  sequence: number;
  stem: Uint8Array;
  /** Both for the members of the newest epoch. */
  names: Map<Link, Hex>;
  holders: Map<Link, Hex>;
  /** Sweeps since f+1 replicas had answered. */
  sweeps: number;
}

export class Reservations {
  private readonly token = toHex(randomBytes(NONCE_BYTES));
  private readonly open = new Map<number, Reservation>();
  private readonly byName = new Map<Hex, Reservation>();
  private unsent: Reservation[] = [];

  constructor(
    private readonly replicas: Replicas,
    private readonly decided: (sequence: number, owner: Owner) => void,
  ) {}

  add(sequence: number, digest: Hex, secret: Uint8Array): void {
    const stem = new Writer().raw(TAG).raw(secret).hex(digest).finish();
    const reservation: Reservation = { sequence, stem, names: new Map(), holders: new Map(), sweeps: 0 };
    this.open.set(sequence, reservation);
    this.name(reservation);
    this.unsent.push(reservation);
  }

  /** What is undecided at a cut is decided among the new members. Those who stay keep to what they have granted. */
  enter(): void {
    for (const reservation of this.open.values()) {
      const { names, holders } = reservation;
      for (const [link, name] of names) {
        if (this.replicas.isMember(link)) continue;
        names.delete(link);
        holders.delete(link);
        this.byName.delete(name);
      }
      reservation.sweeps = 0;
      this.name(reservation);
    }
    this.unsent = [...this.open.values()];
    this.flush();
  }

  remove(sequence: number): void {
    for (const name of this.open.get(sequence)?.names.values() ?? []) this.byName.delete(name);
    this.open.delete(sequence);
  }

  flush(): void {
    const { unsent } = this;
    this.unsent = [];
    for (const link of this.replicas.links) this.ask(link, unsent);
    for (const reservation of unsent) this.weigh(reservation);
  }

  received(link: Link, frame: ReplicaFrame): void {
    if (frame.kind !== 'holders') return;
    for (const { name, holder } of frame.holders) {
      const reservation = this.byName.get(name);
      if (reservation?.names.get(link) !== name) continue;
      reservation.holders.set(link, holder);
      this.weigh(reservation);
    }
  }

  /** A new connection is ready, and whatever was sent on the last one may be lost. */
  resend(link: Link): void {
    const all = [...this.open.values()];
    this.ask(link, all);
    for (const reservation of all) this.weigh(reservation);
  }

  sweep(): void {
    const { faults, links } = this.replicas;
    const undecided = [...this.open.values()].filter(({ holders }) => holders.size > faults);
    for (const reservation of undecided) {
      reservation.sweeps++;
      this.weigh(reservation);
    }
    // The other client may have handed its grants over meanwhile.
    const split = undecided.filter((each) => this.open.has(each.sequence) && this.isSplit(each));
    for (const link of links) this.ask(link, split);
  }

  private name(reservation: Reservation): void {
    for (const link of this.replicas.links) {
      const number = link.replica as number;
      const suffix = number < 256 ? Uint8Array.of(number) : Uint8Array.of(number >>> 8, number);
      const name = sha256(reservation.stem, suffix).slice(0, 2 * NONCE_BYTES);
      reservation.names.set(link, name);
      this.byName.set(name, reservation);
    }
  }

  private ask(link: Link, reservations: readonly Reservation[], heir = this.token): void {
    if (!link.isUp || link.takesReservations === undefined || !this.replicas.isMember(link)) return;
    if (!link.takesReservations) {
      // A released replica cannot tell clients apart. It counts as one that grants everything.
      for (const { holders } of reservations) holders.set(link, this.token);
      return;
    }
    const all = reservations.flatMap(({ names }) => names.get(link) ?? []);
    for (const names of splitForFrames(all, () => 0, 0, MAX_FRAME_COMMANDS))
      link.send(encodeClientFrame({ kind: 'reserve', token: this.token, heir, names }));
  }

  /** Whether an honest replica has granted it to someone else. */
  private isSplit({ holders }: Reservation): boolean {
    return [...holders.values()].filter((holder) => holder !== this.token).length > this.replicas.faults;
  }

  private weigh(reservation: Reservation): void {
    if (!this.open.has(reservation.sequence)) return;
    const owner = this.ownerOf(reservation);
    if (!owner) return;
    this.remove(reservation.sequence);
    if (owner === 'unknown') {
      const heir = lowestHolder(reservation);
      for (const link of this.replicas.links) this.ask(link, [reservation], heir);
    }
    this.decided(reservation.sequence, owner);
  }

  private ownerOf(reservation: Reservation): Owner | undefined {
    const { faults, quorum, links } = this.replicas;
    const { holders, sweeps } = reservation;
    if (holders.size <= faults) return undefined;
    const grants = new Map<Hex, number>();
    for (const holder of holders.values()) grants.set(holder, (grants.get(holder) ?? 0) + 1);
    for (const [holder, count] of grants)
      if (count >= quorum) return holder === this.token ? 'self' : 'other';

    const isLate = sweeps >= QUORUM_PATIENCE_SWEEPS;
    if (!isLate && links.some((link) => link.mayAnswer && !holders.has(link))) return undefined;
    if (!this.isSplit(reservation)) return (grants.get(this.token) ?? 0) > faults ? 'self' : undefined;
    // The client with the lowest token waits for the others' grants. They give up, so that it alone can succeed.
    return isLate || lowestHolder(reservation) < this.token ? 'unknown' : undefined;
  }
}

const lowestHolder = ({ holders }: Reservation): Hex => [...holders.values()].sort()[0] as Hex;
