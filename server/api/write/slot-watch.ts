// A leaver sees no more decisions, so it asks the members what became of a slot, and believes only a receipt.
// If f+1 of them have pruned the slot, nobody may be able to tell any more, and the requests are not sent again.
import * as z from 'zod/mini';
import { fetchDocument } from '../../../sdk/fetch-document.js';
import type { Hex } from '../../../sdk/protocol/bytes.js';
import { checkReceiptIn } from '../../../sdk/protocol/check-receipt.js';
import { faultsTolerated } from '../../../sdk/protocol/cluster.js';
import type { Slot } from '../../../sdk/protocol/command.js';
import { integerField, parseMessage } from '../../../sdk/protocol/documents.js';
import { type Receipt, receiptSchema } from '../../../sdk/protocol/receipt.js';
import { encodeResults, hashResults } from '../../../sdk/protocol/results.js';
import { routeUrl } from '../../../sdk/protocol/route-url.js';
import { encodeRecord, SEALED_ONLY } from '../../../sdk/protocol/sealing/record.js';
import { verifySignature } from '../../crypto/ed25519.js';
import type { ReplicaService } from '../../service/service.js';
import { membersOf } from './standing.js';

const PAUSE_MS = 100;
/** Then it is the next member's turn, so a slow one holds nothing up for longer. */
const TURN_MS = 2000;
const MAX_ANSWER_BYTES = 64 * 1024;

const committedSchema = z.object({ position: integerField(1) });
const proposerSchema = z.object({ committedSequence: integerField(0) });

/** A command that may or may not run under the terms that it meets. */
export interface Doubt extends Slot {
  digest: Hex;
  requestCount: number;
  /** The digests of the commands that may have been sent for its slot instead. */
  fillers: Hex[];
}

/** Goes by the results, since the receipt may be of an epoch whose terms are not known here yet. */
function showsRun({ resultsHash }: Receipt, { requestCount }: Doubt): boolean {
  const unrun = [
    encodeRecord({ verdict: 'stale' }),
    encodeRecord({ verdict: 'void' }),
    encodeResults(new Array(requestCount).fill(SEALED_ONLY)),
  ];
  return !unrun.some((results) => hashResults(results) === resultsHash);
}

const isGone = (error: unknown): boolean => error instanceof Error && /\b410$/.test(error.message);

export class SlotWatch {
  /** For each command whose slot is proven to be decided, whether its requests ran there, or may have. */
  readonly hasRun = new Map<Hex, boolean>();
  private doubts = new Map<Hex, Doubt>();
  /** By digest, the members that have pruned its slot. */
  private readonly prunedAt = new Map<Hex, Set<string>>();
  private turns = 0;
  private turn: AbortController | undefined;
  private timer: NodeJS.Timeout | undefined;
  private isClosed = false;

  constructor(
    private readonly service: ReplicaService,
    private readonly learned: (digests: Hex[]) => void,
  ) {}

  has(digest: Hex): boolean {
    return this.doubts.has(digest);
  }

  /** Replaces the commands that are watched. They come by sequence. */
  watch(doubts: readonly Doubt[]): void {
    this.doubts = new Map(doubts.map((doubt) => [doubt.digest, doubt]));
    this.askSoon();
  }

  close(): void {
    this.isClosed = true;
    clearTimeout(this.timer);
    this.turn?.abort();
  }

  private askSoon(): void {
    if (this.doubts.size === 0 || this.turn || this.isClosed) return;
    const turn = new AbortController();
    this.turn = turn;
    this.timer = setTimeout(() => void this.askNextMember(turn), PAUSE_MS);
  }

  private async askNextMember(turn: AbortController): Promise<void> {
    const members = membersOf(this.service);
    const api = members[this.turns++ % members.length] as string;
    this.timer = setTimeout(() => turn.abort(), TURN_MS);
    const decided: Hex[] = [];
    for (const doubt of this.doubts.values()) {
      const winner = await this.winnerOf(doubt, api, turn.signal);
      // No later slot is decided before this one.
      if (!winner) break;
      if (winner === 'pruned' && !this.isPrunedByEnough(doubt, api, members)) continue;
      const mayHaveRun = winner === 'pruned' || (winner.digest === doubt.digest && showsRun(winner, doubt));
      this.hasRun.set(doubt.digest, mayHaveRun);
      this.prunedAt.delete(doubt.digest);
      decided.push(doubt.digest);
    }
    clearTimeout(this.timer);
    turn.abort();
    this.turn = undefined;
    if (decided.length > 0 && !this.isClosed) this.learned(decided);
    this.askSoon();
  }

  private isPrunedByEnough({ digest }: Doubt, api: string, members: string[]): boolean {
    const sayers = (this.prunedAt.get(digest) ?? new Set<string>()).add(api);
    this.prunedAt.set(digest, sayers);
    return members.filter((member) => sayers.has(member)).length > faultsTolerated(members.length);
  }

  private async winnerOf(
    doubt: Doubt,
    api: string,
    signal: AbortSignal,
  ): Promise<Receipt | 'pruned' | undefined> {
    const get = async <T>(schema: z.core.$ZodType<T>, path: string): Promise<T> =>
      parseMessage(schema, await fetchDocument(routeUrl(api, path), signal, MAX_ANSWER_BYTES, path), path);
    // Asked first, or a command that commits meanwhile would pass for a pruned one.
    const proposer = await get(proposerSchema, `/v1/proposers/${doubt.proposer}`).catch(() => undefined);
    let isPruned = (proposer?.committedSequence ?? 0) >= doubt.sequence;
    for (const digest of [doubt.digest, ...doubt.fillers]) {
      try {
        const { position } = await get(committedSchema, `/v1/commands/${digest}`);
        const receipt: Receipt = await get(receiptSchema, `/v1/commitments/${position}/receipt`);
        checkReceiptIn(this.service.epochs.at(receipt.position), receipt, verifySignature);
        if (receipt.digest === digest) return receipt;
        isPruned = false;
      } catch (error) {
        // Otherwise the command has not committed, or the member is down or lying.
        isPruned &&= isGone(error);
      }
    }
    return isPruned ? 'pruned' : undefined;
  }
}
