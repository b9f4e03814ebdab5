// Signs the gateway's commands, and sees each through to its execution, across cuts and crashes.
//
//   - A command that was sealed for an earlier epoch can never open, so its requests are sent again at once.
//   - A plain one could still run under later terms. Its requests are sent again only once its slot is decided.
//   - A slot whose command the new terms refuse is filled, or the key's later commands would wait for ever.
//   - A leaver sees no more decisions. It makes its commands for the newest epoch and hands them over. Where it must
//     know how a slot was decided, it stays until a member shows the receipt.
//   - A command whose slot is pruned may have run. Its requests are never sent again.

import { randomBytes } from 'node:crypto';
import type { Hex } from '../../../sdk/protocol/bytes.js';
import { sealingOf } from '../../../sdk/protocol/cluster.js';
import {
  buildCommand,
  type Command,
  decodeCommand,
  requestsOf,
  slotOf,
} from '../../../sdk/protocol/command.js';
import type { Epoch } from '../../../sdk/protocol/epochs/epoch.js';
import { ORDERED_QUERY_PREFIX } from '../../../sdk/protocol/results.js';
import { isTagged, SEALED_TAG, unwrap } from '../../../sdk/protocol/sealing/envelope.js';
import { decodeRecord, envelopeIn } from '../../../sdk/protocol/sealing/record.js';
import { Seal, sealingTerms } from '../../../sdk/protocol/sealing/seal.js';
import type { Instant } from '../../context/context.js';
import { unlessDamaged } from '../../context/damage.js';
import { type SigningKey, signCommand, signingKey } from '../../crypto/ed25519.js';
import { sodiumPrimitives } from '../../crypto/sealing.js';
import type { Commitment } from '../../execution/ports.js';
import { type Admission, CommandRules } from '../../mempool/admission.js';
import { claimOf } from '../../mempool/pool.js';
import { FateTable } from '../../storage/fates.js';
import { type OutboxRow, OutboxTable } from '../../storage/outbox.js';
import type { ApiOptions } from '../context.js';
import { Problem } from '../http/problems.js';
import { type Placed, type Refused, runsOf } from './fates.js';
import { type Doubt, SlotWatch } from './slot-watch.js';
import { splitIntoCommands } from './split.js';
import { hasMissedCut } from './standing.js';

/** Its entry in the meta table. Delete it to get a fresh key, as a replica that lost its disk must. */
export const GATEWAY_KEY = 'gateway-key';

/** How often commands that a cut has touched are looked at, until all have run. */
const MEND_MS = 50;
/** New requests wait at most so long for older ones that must be sent again, so as not to overtake them. */
const HOLD_MS = 2000;

export interface GatewayRequest {
  request: Uint8Array;
  sealed: boolean;
}

type BodyFinder = (row: OutboxRow) => Uint8Array;

export class Outbox {
  readonly fates: FateTable;
  private readonly service: ApiOptions['service'];
  private readonly table: OutboxTable;
  private readonly slots: SlotWatch;
  /** What a leaver has handed over for the newest epoch, by sequence. */
  private readonly handedOver = new Set<number>();
  private key: SigningKey | undefined;
  /** The epoch for which the commands were last looked at, and since when. */
  private mended = { epoch: -1, sinceMs: 0 };
  private hasStragglers = false;
  private mayResend = false;
  private mending: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private isClosed = false;

  constructor(
    private readonly options: Pick<ApiOptions, 'service' | 'settings' | 'links'>,
    decided: (digest: Hex) => void,
  ) {
    const { service } = options;
    const { database, integrity, meta } = service.store;
    this.service = service;
    this.table = new OutboxTable(database, integrity);
    this.fates = new FateTable(database, integrity);
    this.slots = new SlotWatch(service, (digests) => {
      this.hasStragglers = true;
      this.look();
      digests.forEach(decided);
    });
    const seed = meta.get(GATEWAY_KEY);
    this.key = seed && signingKey(seed);
    service.on('receipts', this.look).on('epochs', this.look);
    this.look();
  }

  /** Whether new requests should wait. */
  get isHolding(): boolean {
    return this.mayResend && performance.now() < this.mended.sinceMs + HOLD_MS;
  }

  /** Whether a command is still looked after. One of an earlier epoch may have a position, and yet be sent again. */
  stateOf(digest: Hex): 'current' | 'straggler' | undefined {
    const row = this.table.find(digest);
    if (!row || this.service.store.commitments.isPruned(row)) return undefined;
    return row.epoch < this.service.cluster.epoch ? 'straggler' : 'current';
  }

  /** Whether this leaver has yet to learn if the command's requests must be sent again. */
  isInDoubt(digest: Hex): boolean {
    return this.slots.has(digest);
  }

  mustSeal({ request, sealed }: GatewayRequest): boolean {
    const sealing = sealingOf(this.terms);
    // A plain request that starts like an envelope would be taken for one if it travelled alone.
    const isWanted = sealed || this.options.settings.sealedOnly || isTagged(request);
    return sealing === 'required' || (sealing === 'allowed' && isWanted);
  }

  /** Call in a turn, after `mend`. The requests must fit one command. */
  send(requests: Uint8Array[], sealed: boolean, now: Instant): Placed['command'] | Problem {
    const { command, seed } = this.sign(requests, sealed);
    const admission = this.submit(command, now);
    if (admission.status === 'refused') return new Problem(admission.code, admission.detail);
    // A command that is held back may expire, and must then be submitted again.
    const hasBody = admission.status === 'held';
    this.table.add(command, { epoch: this.service.cluster.epoch, seed, hasBody });
    this.hasStragglers ||= hasBody;
    if (hasBody) this.look();
    const { proposer, sequence, digest } = command;
    return { proposer, sequence, digest, sealed };
  }

  /** Resolves once `fates` says, on disk, all that is known now. */
  settled(): Promise<void> | undefined {
    if (!this.needsMending) return undefined;
    this.mending ??= this.service.transact((_, now) => {
      this.mending = undefined;
      this.mend(now);
    });
    return this.mending;
  }

  /** Call in a turn. */
  mend(now: Instant): void {
    const { service, table } = this;
    if (!this.needsMending) {
      if (this.key) table.forgetThrough(service.store.commitments.lastSequence(this.key.publicKey));
      return;
    }
    const { terms } = this;
    if (terms.epoch !== this.mended.epoch) {
      this.mended = { epoch: terms.epoch, sinceMs: performance.now() };
      this.handedOver.clear();
    }
    // After a restore there is no key. Its commands may have been sent again since the copy was made.
    table.keepOnly(this.key?.publicKey);
    this.mayResend = false;
    const bodyOf = this.bodyFinder();
    const doubts = table.all().flatMap((row) => unlessDamaged(() => this.review(row, terms, bodyOf)) ?? []);
    this.slots.watch(doubts);
    if (service.core.handover) service.core.handover.awaited = doubts.length;
    if (this.isBarredBy(terms)) this.dropKey();
    else if (this.key) table.forgetThrough(service.store.commitments.lastSequence(this.key.publicKey));
    const rows = table.all();
    for (const row of rows) if (!this.deliver(row, terms, bodyOf, now)) break;
    this.hasStragglers =
      !service.core.handover && rows.some(({ epoch, hasBody }) => hasBody || epoch < terms.epoch);
    clearTimeout(this.timer);
    if (this.hasStragglers && !this.isClosed) this.timer = setTimeout(this.look, MEND_MS);
  }

  close(): void {
    this.isClosed = true;
    clearTimeout(this.timer);
    this.slots.close();
    this.service.off('receipts', this.look).off('epochs', this.look);
  }

  /** A leaver stays in the epoch that has ended, and hands over to the members of the newest. */
  private get terms(): Epoch {
    const { core, cluster, epochs } = this.service;
    return core.handover ? epochs.newest : cluster;
  }

  private get needsMending(): boolean {
    return this.hasStragglers || this.terms.epoch !== this.mended.epoch;
  }

  private readonly look = (): void => void this.settled();

  private isBarredBy({ proposers }: Epoch): boolean {
    return this.key !== undefined && proposers?.includes(this.key.publicKey) === false;
  }

  /** Should the list of proposers be lifted, a new command of this key could release those that were given up. */
  private dropKey(): void {
    this.key = undefined;
    this.service.store.meta.delete(GATEWAY_KEY);
    this.table.keepOnly(undefined);
  }

  /** Sends a command's requests again if it is certain that they will not run where they are. */
  private review(row: OutboxRow, terms: Epoch, bodyOf: BodyFinder): Doubt | undefined {
    const { core, store, cluster, epochs } = this.service;
    if (row.epoch >= terms.epoch || this.fates.has(row.digest)) return undefined;
    if (store.commitments.isPruned(row)) return undefined;
    const winner = store.commitments.inSlot(row);
    const hasRun = winner
      ? winner.digest === row.digest && this.hasRun(row, winner, bodyOf)
      : this.slots.hasRun.get(row.digest);
    if (hasRun) return undefined;
    // The epochs in which it may yet be ordered, or may have been without this replica's knowledge.
    const firstOpen = cluster.epoch + (hasMissedCut(this.service) ? 0 : 1);
    const open = core.handover ? epochs.all.slice(firstOpen) : [terms];
    const isStale = row.seed !== undefined && !open.some(({ epoch }) => epoch === row.epoch);
    if (hasRun === false || isStale || open.every((epoch) => this.isBarredBy(epoch)))
      this.resend(row, terms, bodyOf(row));
    else if (!core.handover)
      this.mayResend ||= sealingOf(terms) === 'required' || !core.isPending(row.digest);
    // As a member of an epoch in between, it may have sent a filler that is still pending.
    else if (!this.isBarredBy(terms))
      return doubtOf(row, bodyOf(row), epochs.all.slice(Math.min(firstOpen, row.epoch + 1)));
    return undefined;
  }

  private hasRun(row: OutboxRow, { position, results }: Commitment, bodyOf: BodyFinder): boolean {
    const epoch = this.service.epochs.at(position);
    if (epoch.epoch === row.epoch || sealingOf(epoch) === 'off') return true;
    if (envelopeIn(epoch, requestsOf(bodyOf(row)))) return decodeRecord(results).verdict === 'open';
    return sealingOf(epoch) !== 'required';
  }

  /** The new commands are only stored. They are submitted as the backlog has room. */
  private resend(row: OutboxRow, terms: Epoch, body: Uint8Array): void {
    const items = this.contentOf(row, body).map((request) => {
      const sealed = this.mustSeal({ request, sealed: row.seed !== undefined });
      return { request, sealed, fate: this.refusalOf(request, terms) as Placed | Refused | undefined };
    });
    const fitting = items.filter(({ fate }) => !fate);
    const sealed = fitting.some((item) => item.sealed);
    for (const batch of splitIntoCommands(terms, fitting, sealed)) {
      const requests = batch.map(({ request }) => request);
      const { command, seed } = this.sign(requests, sealed);
      this.table.add(command, { epoch: terms.epoch, seed, hasBody: true });
      for (const [index, item] of batch.entries()) item.fate = { command, index };
    }
    this.fates.set(row.digest, runsOf(items.flatMap(({ fate }) => fate ?? [])));
  }

  private refusalOf({ length }: Uint8Array, terms: Epoch): Refused | undefined {
    const start = `the request was not ordered before epoch ${terms.epoch}, in which`;
    const { requestBytes } = terms.limits;
    if (this.isBarredBy(terms))
      return { code: 'proposer-not-allowed', detail: `${start} only listed keys may propose` };
    if (length <= requestBytes) return undefined;
    return { code: 'too-large', detail: `${start} a request may have at most ${requestBytes} bytes` };
  }

  private contentOf(row: OutboxRow, body: Uint8Array): Uint8Array[] {
    const { epochs, store } = this.service;
    const { seed } = row;
    if (!seed) return requestsOf(body);
    return store.integrity.checked(`the seed of command ${row.digest}`, () => {
      const [epoch, envelope] = [epochs.get(row.epoch), unwrap(requestsOf(body))];
      return (
        epoch && envelope && new Seal(sodiumPrimitives, sealingTerms(epoch), row).decrypt(envelope, seed)
      );
    });
  }

  /** Makes sure that something is on its way into the command's slot. False if there is no room just now. */
  private deliver(row: OutboxRow, terms: Epoch, bodyOf: BodyFinder, now: Instant): boolean {
    const { core, store } = this.service;
    const { handover } = core;
    // A leaver made it, and has been started again. It will soon find that it has left.
    if (row.epoch > terms.epoch) return true;
    if (handover ? this.handedOver.has(row.sequence) : core.isPending(row.digest)) return true;
    const filler = signCommand(terms.id, this.loadKey(), row.sequence, [nothingIn(terms)]);
    if (!handover && core.isPending(filler.digest)) return true;
    const body = unlessDamaged(() => bodyOf(row));
    const command = !body || isRefused(terms, body) ? filler : decodeCommand(terms.id, body);
    if (handover) {
      this.handedOver.add(row.sequence);
      handover.adopt({ ...claimOf(command), bodyId: store.bodies.write(command.body) });
      return true;
    }
    const admission = this.submit(command, now);
    return admission.status !== 'refused' || admission.code === 'slot-conflict';
  }

  private submit(command: Command, now: Instant): Admission {
    // A peer that takes no forwarded command must not wait for one.
    const sentToAll = this.options.links().every(({ features }) => features?.includes('forward') ?? true);
    return this.service.core.submit(command, { sentToAll, forward: true }, now);
  }

  private sign(requests: Uint8Array[], sealed: boolean): { command: Command; seed: Uint8Array | undefined } {
    const { terms } = this;
    const key = this.loadKey();
    const proposer = key.publicKey;
    const sequence = Math.max(
      this.service.core.proposer(proposer).nextSequence,
      this.table.lastSequence() + 1,
    );
    const seal = sealed ? new Seal(sodiumPrimitives, sealingTerms(terms), { proposer, sequence }) : undefined;
    const { seed, pieces = requests } = seal?.close(requests, randomBytes(32)) ?? {};
    return { command: signCommand(terms.id, key, sequence, pieces), seed };
  }

  private loadKey(): SigningKey {
    if (this.key) return this.key;
    const seed = randomBytes(32);
    this.service.store.meta.set(GATEWAY_KEY, seed);
    this.key = signingKey(seed);
    return this.key;
  }

  /** Pending bodies have no index, so they are read at most once. */
  private bodyFinder(): BodyFinder {
    const { bodies, integrity } = this.service.store;
    let pending: Map<Hex, Uint8Array> | undefined;
    const readPending = (proposer: Hex): Map<Hex, Uint8Array> => {
      const own = new Map<Hex, Uint8Array>();
      for (const { body } of bodies.pending())
        if (slotOf(body).proposer === proposer)
          own.set(decodeCommand(integrity.clusterId, body).digest, body);
      return own;
    };
    return ({ proposer, sequence, digest }) =>
      integrity.checked(`the gateway's command ${digest}`, () => {
        const body = this.table.bodyAt(sequence) ?? bodies.readCommitted(digest);
        if (body) return body;
        pending ??= readPending(proposer);
        return pending.get(digest);
      });
  }
}

/** A request that changes no state: an empty query, or an envelope that never opens. */
const nothingIn = (terms: Epoch): Uint8Array =>
  sealingOf(terms) === 'required' ? SEALED_TAG : ORDERED_QUERY_PREFIX;

/** Undefined if each of these epochs would run the command, so that none has led to a filler. */
function doubtOf(row: OutboxRow, body: Uint8Array, epochs: Epoch[]): Doubt | undefined {
  const requests = requestsOf(body);
  if (!epochs.some((epoch) => isRefused(epoch, body) || envelopeIn(epoch, requests))) return undefined;
  const fillers = epochs.map((epoch) => buildCommand(epoch.id, row, [nothingIn(epoch)]).digest);
  const { proposer, sequence, digest } = row;
  return { proposer, sequence, digest, requestCount: requests.length, fillers: [...new Set(fillers)] };
}

function isRefused(terms: Epoch, body: Uint8Array): boolean {
  const [rules, command] = [new CommandRules(terms), decodeCommand(terms.id, body)];
  return (rules.checkForm(command) ?? rules.checkSealing(command)) !== undefined;
}
