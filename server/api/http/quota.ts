import { Problem, type ProblemCode } from './problems.js';

export interface QuotaOptions {
  limit: number;
  /** The part of the limit that one client may fill. */
  share: number;
  code: ProblemCode;
  /** What is counted, in the plural. */
  unit: string;
}

/** A limit on something that clients hold, with a share for each so that none shuts the others out. */
export class Quota {
  used = 0;
  private readonly byClient = new Map<string, number>();

  constructor(private readonly options: QuotaOptions) {}

  /** Returns the refusal if there is no room. Otherwise the caller must `release` the same amount, once. */
  take(client: string | undefined, amount = 1): Problem | undefined {
    const refusal = this.check(client, amount);
    if (!refusal) this.charge(client, amount);
    return refusal;
  }

  /** Whoever holds nothing is let in, so that the largest item always fits. */
  check(client: string | undefined, amount = 1): Problem | undefined {
    const { limit, share, code, unit } = this.options;
    if (this.used > 0 && this.used + amount > limit) {
      return new Problem(code, `this replica is at its limit of ${limit} ${unit}`);
    }
    const held = client === undefined ? undefined : this.byClient.get(client);
    if (held === undefined || held + amount <= limit * share) return undefined;
    return new Problem(
      code,
      `this address has its share of ${Math.max(1, Math.floor(limit * share))} ${unit}`,
    );
  }

  charge(client: string | undefined, amount: number): void {
    this.used += amount;
    if (client === undefined) return;
    const held = (this.byClient.get(client) ?? 0) + amount;
    if (held > 0) this.byClient.set(client, held);
    else this.byClient.delete(client);
  }

  release(client: string | undefined, amount = 1): void {
    this.charge(client, -amount);
  }
}
