// Turns submitted requests into numbered, signed commands, and their fates into answers.
import { Fillers } from './fillers.js';
import type { Flight, Outcome } from './flight.js';
import { Flights, SWEEP_MS } from './flights.js';
import type { Link } from './link.js';
import type { Settings } from './options.js';
import { defer } from './platform/transport.js';
import { fromHex, toHex } from './protocol/bytes.js';
import type { Limits } from './protocol/cluster.js';
import { attachSignature } from './protocol/command.js';
import type { ReplicaFrame } from './protocol/frames.js';
import type { Receipt } from './protocol/receipt.js';
import { endingOf, type Reason, Refusals } from './refusals.js';
import type { Listener, Replicas } from './replicas.js';
import type { RequestGroup, WhenSent } from './request-group.js';
import { type QueueOptions, RequestQueue } from './request-queue.js';
import { type Draft, SEALED_ONLY_REMEDY, type Sealer } from './sealer.js';
import { Sequences } from './sequences.js';
import type { ProposerKey } from './signer.js';
import { Signing } from './signing.js';
import type { Submitted } from './types.js';

/** `ready` resolves below this, which is enough to fill the commands that are sent next. */
const READY_BYTES = 2 * 2 ** 20;
/** A command stops growing here, so that it does not hold up the frames behind it. */
const TARGET_COMMAND_BYTES = 256 * 1024;

const OWN_KEY_REMEDY = 'Give each client a key of its own.';
const sharedRun = (position: number) =>
  ({
    code: 'key-in-use',
    message: `another client with the same key sent the same requests, and they ran once for both, at position ${position}`,
    remedy: OWN_KEY_REMEDY,
  }) as const;

const KEY_IN_USE: Reason = {
  code: 'key-in-use',
  message: 'another client with the same key took the slot, and a later request has committed',
  remedy: OWN_KEY_REMEDY,
};
const OVERTAKEN: Reason = {
  code: 'overtaken',
  message: "a new epoch's terms kept the request's command from running, and a later request has committed",
  remedy: 'Submit it again, if it may run after the later ones.',
};

export class Proposer implements Listener {
  private readonly queue: RequestQueue;
  private readonly sequences: Sequences;
  private readonly flights: Flights;
  private readonly fillers: Fillers;
  /** Commands that can no longer run. Nothing new is sent until the fate of all others is known. */
  private lost: { flight: Flight; isRivalled: boolean }[] = [];
  /** Rises whenever a command that waits for its signature may be out of date. */
  private upsets = 0;
  /** The last slot in which requests of this client ran, or may have. */
  private lastCommitted = 0;
  private isDeferred = false;
  private readonly signing: Signing;
  private hasLingered = false;
  private linger: ReturnType<typeof setTimeout> | undefined;
  private sweeps: ReturnType<typeof setInterval> | undefined;
  private readonly roomWaiters = new Set<() => void>();
  private readonly refusals: Refusals;

  constructor(
    private readonly replicas: Replicas,
    private readonly key: ProposerKey,
    private readonly settings: Settings,
    private readonly sealer: Sealer,
  ) {
    this.queue = new RequestQueue(this.queueOptions());
    this.signing = new Signing(settings.timeoutMs);
    this.sequences = new Sequences(replicas);
    this.flights = new Flights(replicas, settings.commandsInFlight, (flight, outcome) =>
      this.ended(flight, outcome),
    );
    this.fillers = new Fillers(this.flights, this.sequences);
    this.refusals = new Refusals(replicas, sealer, settings.maxQueuedBytes);
    replicas.listeners.add(this);
  }

  /** `whenSent` is called again if the request moves to another slot. */
  submit(bytes: Uint8Array, signal: AbortSignal | undefined, whenSent?: WhenSent): Promise<Submitted> {
    const refusal = this.refusals.of(bytes, signal, this.queue.bytes);
    if (refusal) return Promise.reject(refusal);
    this.sweeps ??= setInterval(this.sweep, SWEEP_MS);
    this.pumpSoon();
    return this.queue.add(bytes, signal, whenSent);
  }

  ready(signal: AbortSignal | undefined): Promise<void> {
    if (this.hasRoom || signal?.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        this.roomWaiters.delete(wake);
        signal?.removeEventListener('abort', wake);
        resolve();
      };
      this.roomWaiters.add(wake);
      signal?.addEventListener('abort', wake);
    });
  }

  received(link: Link, frame: ReplicaFrame): void {
    const { sequences } = this;
    if (frame.kind === 'welcome') sequences.welcomed(link, frame.nextSequence, frame.highestSequence);
    else if (frame.kind === 'entered') sequences.entered(link, frame.nextSequence);
    else if (frame.kind === 'taken') sequences.claim(link, frame.nextSequence);
    else if (frame.kind === 'replies') sequences.claim(link, (frame.replies.at(-1)?.sequence ?? 0) + 1);
    if ((frame.kind === 'welcome' || frame.kind === 'entered') && this.replicas.cluster.epoch > 0)
      this.fillers.findGap();
    this.refusals.received(link, frame);
    this.flights.received(link, frame);
    if (frame.kind === 'welcome' && !this.queue.isEmpty) this.pumpSoon();
  }

  probed(link: Link): void {
    this.flights.probed(link);
  }

  dropped(link: Link): void {
    this.sequences.dropped(link);
  }

  changed(isNewEpoch: boolean): void {
    this.upsets++;
    if (isNewEpoch) {
      this.sealer.enter(this.replicas.cluster);
      this.refusals.enter();
      this.sequences.recount();
      this.flights.enter(this.refusals.ban !== undefined);
    }
    this.queue.options = this.queueOptions();
    this.regroup();
    this.pumpSoon();
  }

  closed(): void {
    clearInterval(this.sweeps);
    clearTimeout(this.linger);
    const { code, message, remedy } = endingOf(this.replicas);
    this.failDue(Number.POSITIVE_INFINITY, (group) => this.queue.fail(group, code, message, { remedy }));
    this.flights.bySequence.clear();
    this.announceRoom();
  }

  private get hasRoom(): boolean {
    return this.queue.bytes < Math.min(READY_BYTES, this.settings.maxQueuedBytes);
  }

  /**
   * Commands are made to fit every approved plan too, so that a cut drops none of them. A request that a plan has no
   * room for goes alone, and takes no other with it.
   */
  private queueOptions(): QueueOptions {
    const { replicas, settings, sealer } = this;
    const least = (name: keyof Limits): number =>
      Math.min(...[replicas.cluster, ...replicas.planned].map(({ limits }) => limits[name]));
    const maxRequestBytes = least('requestBytes');
    return {
      timeoutMs: settings.timeoutMs,
      maxRequests: Math.min(settings.requestsPerCommand, least('requestsPerCommand')),
      maxBytes: Math.min(TARGET_COMMAND_BYTES, sealer.maxBytes, least('commandBytes')),
      isAlone: (request) => request.length > maxRequestBytes || sealer.sealsAlone(request),
    };
  }

  private regroup(): void {
    this.queue.regroup((request) => this.refusals.byTerms(request));
  }

  private pumpSoon(): void {
    if (this.isDeferred) return;
    this.isDeferred = true;
    defer(this.pump);
  }

  private get maySend(): boolean {
    if (this.replicas.isClosed || this.signing.isBusy || this.queue.isEmpty) return false;
    if (!this.sequences.isNextFree) return false;
    if (this.flights.size === 0) return true;
    const { flights } = this;
    return this.lost.length === 0 && !flights.isCrossing && !this.sequences.isCareful && flights.hasRoom;
  }

  private readonly pump = (): void => {
    this.isDeferred = false;
    this.queue.endTick();
    if (this.signing.abandonIfUseless()) {
      this.queue.expire(performance.now() + this.signing.marginMs, (group) =>
        this.queue.fail(group, 'timeout', `the signer would not answer within ${this.settings.timeoutMs} ms`),
      );
    }
    while (this.fillNext());
    const { lingerMs } = this.settings;
    while (this.maySend) {
      const { groups, isFull } = this.queue.peek();
      if (groups.length === 0) break;
      if (!isFull && this.flights.size > 0 && lingerMs > 0 && !this.hasLingered) {
        this.linger ??= setTimeout(() => {
          this.hasLingered = true;
          this.pump();
        }, lingerMs);
        break;
      }
      clearTimeout(this.linger);
      this.linger = undefined;
      this.hasLingered = false;
      this.send(groups);
    }
    this.flights.flush();
    this.announceRoom();
  };

  /** A number is used up only once its command is signed, so a signer that fails leaves no gap. */
  private send(groups: RequestGroup[]): void {
    const sequence = this.sequences.next;
    const draft = this.sealer.draft({ proposer: this.key.publicKey, sequence }, groups);
    this.sign(draft, groups, groups, () => {
      // If a request was told meanwhile that it will not commit, the command is built again.
      if (sequence === this.sequences.next && !groups.some(({ settled }) => settled))
        this.launch(draft, groups);
    });
  }

  /** Puts a command that does nothing into the next slot that a cut has freed. False if there is none for now. */
  private fillNext(): boolean {
    const { flights } = this;
    const isHeldUp = this.replicas.isClosed || this.signing.isBusy || this.refusals.ban;
    const slot = isHeldUp ? undefined : this.fillers.next();
    if (!slot) return false;
    const { sequence, flight } = slot;
    const draft = this.sealer.filler({ proposer: this.key.publicKey, sequence });
    this.sweeps ??= setInterval(this.sweep, SWEEP_MS);
    this.sign(draft, [], flight?.groups ?? [], () => {
      if (flight) flights.fill(flight, draft.command);
      else flights.add(draft.command, [], undefined, draft.seed);
    });
    return true;
  }

  /** `groups` are in the command, and `waiting` fail if the signer does. */
  private sign({ command }: Draft, groups: RequestGroup[], waiting: RequestGroup[], use: () => void): void {
    const signature = this.key.sign(fromHex(command.digest));
    if (signature instanceof Uint8Array) {
      attachSignature(command, signature);
      use();
      return;
    }
    const { upsets } = this;
    const signed = (bytes: Uint8Array): void => {
      attachSignature(command, bytes);
      if (upsets === this.upsets) use();
      this.pump();
    };
    const failed = (cause: unknown): void => {
      const message = `the signer failed: ${cause instanceof Error ? cause.message : String(cause)}`;
      for (const group of waiting) this.queue.fail(group, 'signer-failed', message, { cause });
      if (groups.length === 0) this.fillers.pause();
      this.pump();
    };
    this.signing.start(groups, signature, signed, failed);
  }

  private launch({ command, seed }: Draft, groups: RequestGroup[]): void {
    this.sequences.next++;
    this.queue.take(groups, command.digest);
    this.flights.add(command, groups, this.key.secret, seed);
  }

  private ended(flight: Flight, outcome: Outcome): void {
    const { groups, command } = flight;
    this.fillers.decided(command.sequence);
    if (outcome.kind === 'committed') {
      const { receipt, chain, results, sealed } = outcome;
      this.replicas.prove(
        { position: receipt.position, previous: receipt.previous, chain },
        receipt.signatures,
      );
      const { failure } = this.replicas;
      const doubt = failure ?? (flight.owner === 'unknown' ? sharedRun(receipt.position) : undefined);
      if (groups.length > 0) this.lastCommitted = Math.max(this.lastCommitted, command.sequence);
      this.sequences.committed(command.sequence);
      let index = 0;
      for (const group of groups) {
        if (doubt) this.queue.fail(group, doubt.code, doubt.message, { remedy: doubt.remedy });
        else if (flight.seed && !sealed?.seed) this.failVoided(group, flight.seed, receipt);
        else this.queue.succeed(group, { receipt, results, sealed, index });
        index += group.count;
      }
    } else if (outcome.kind === 'pruned') {
      if (groups.length > 0) this.lastCommitted = Math.max(this.lastCommitted, command.sequence);
      const message = `sequence ${command.sequence} of this key is used, and the replicas have pruned its outcome`;
      const remedy = "Look for its effect in the application's state before you submit it again.";
      for (const group of groups) this.queue.fail(group, 'pruned', message, { remedy });
    } else {
      for (const group of groups) group.digest = undefined;
      this.lost.push({
        flight,
        isRivalled: outcome.kind === 'lost' && !flight.isDropped && groups.length > 0,
      });
      this.upsets++;
    }
    if (this.lost.length > 0 && this.flights.size === 0) this.retryLost();
    if (!this.queue.isEmpty || this.fillers.hasGap) this.pumpSoon();
  }

  private failVoided(group: RequestGroup, seed: Uint8Array, receipt: Receipt): void {
    group.digest = undefined;
    const message = `the replicas did not open the sealed command at position ${receipt.position}, so it did not run`;
    const remedy =
      "Give the seed and the receipt to the cluster's operators. This takes more than f faulty replicas.";
    this.queue.fail(group, 'voided', message, { remedy, seed: toHex(seed), receipt });
  }

  /** Lost requests get a new slot, unless a later one has committed: that would break the order of the calls. */
  private retryLost(): void {
    const lost = this.lost.sort((a, b) => a.flight.command.sequence - b.flight.command.sequence);
    this.lost = [];
    if (lost.some(({ isRivalled }) => isRivalled)) this.sequences.lost();
    for (const { flight, isRivalled } of lost) {
      if (flight.command.sequence > this.lastCommitted) break;
      for (const group of flight.groups) {
        this.queue.failEach(
          group,
          (request) => this.refusals.byTerms(request) ?? (isRivalled ? KEY_IN_USE : OVERTAKEN),
        );
      }
    }
    this.queue.putBack(lost.flatMap(({ flight }) => flight.groups.filter(({ settled }) => !settled)));
    if (lost.some(({ flight }) => flight.epoch !== this.replicas.cluster)) this.regroup();
  }

  /**
   * A key that is off the list can fill no slot, so its commands stay undecided. Replicas answer one that committed
   * before the cut with its receipt, so the rest fail once f+1 members have refused them.
   */
  private failBanned(): void {
    const { ban } = this.refusals;
    if (!ban) return;
    const undecided = [...this.flights.bySequence.values()].filter(({ isBanned }) => isBanned);
    for (const { groups } of [...this.lost.map(({ flight }) => flight), ...undecided])
      for (const group of groups) this.queue.fail(group, ban.code, ban.message, { remedy: ban.remedy });
  }

  private readonly sweep = (): void => {
    this.flights.sweep();
    this.sequences.sweep();
    this.failBanned();
    if (this.refusals.isSealedOnly) {
      this.failDue(Number.POSITIVE_INFINITY, (group) =>
        this.queue.fail(group, 'sealed-only', 'every replica in reach takes only sealed commands', {
          remedy: SEALED_ONLY_REMEDY,
        }),
      );
    }
    let message: string | undefined;
    this.failDue(performance.now(), (group) => {
      message ??= this.describeTimeout();
      this.queue.fail(group, 'timeout', message);
    });
    this.pump();
    if (!this.queue.isEmpty || this.flights.size > 0 || this.fillers.isPaused) return;
    clearInterval(this.sweeps);
    this.sweeps = undefined;
  };

  private failDue(nowMs: number, fail: (group: RequestGroup) => void): void {
    for (const { groups } of [
      ...this.lost.map(({ flight }) => flight),
      ...this.flights.bySequence.values(),
    ]) {
      for (const group of groups) {
        if (group.deadlineMs > nowMs) break;
        fail(group);
      }
    }
    this.queue.expire(nowMs, fail);
  }

  private describeTimeout(): string {
    const causes = this.replicas.problems();
    if (this.flights.lastRefusal) causes.push(this.flights.lastRefusal);
    if (this.signing.isBusy) causes.push('the signer has not answered');
    else if (!this.sequences.isNextFree)
      causes.push("too few replicas agree on the key's next sequence number");
    if (this.sequences.isContested) causes.push('another client is using the same key');
    if (causes.length === 0) {
      const positions = this.replicas.links.map(({ position }) => position).join(', ');
      causes.push(`every replica answers, and none has refused it; they are at positions ${positions}`);
    }
    return `no proven answer within ${this.settings.timeoutMs} ms (${causes.join('; ')})`;
  }

  private announceRoom(): void {
    if (this.roomWaiters.size > 0 && this.hasRoom) for (const wake of this.roomWaiters) wake();
  }
}
