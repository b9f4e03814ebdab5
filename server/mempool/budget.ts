import type { Claim } from './pool.js';

export interface Usage {
  commands: number;
  bytes: number;
}

export type Shortage = 'full' | 'proposer-share' | 'connection-share';

/** Room for commands, of which one key or one connection may fill only a share. */
export class Budget {
  readonly used: Usage = { commands: 0, bytes: 0 };
  private readonly charged = new Map<Claim, string | undefined>();
  private readonly byProposer = new Map<string, Usage>();
  private readonly byConnection = new Map<string, Usage>();

  constructor(
    private readonly limit: Usage,
    private readonly share: number,
  ) {}

  shortage(claim: Claim, connection: string | undefined): Shortage | undefined {
    // Someone who uses nothing has no record, so one command always fits a share.
    const exceeds = (used: Usage | undefined, part: number): boolean =>
      used !== undefined &&
      (used.commands + 1 > this.limit.commands * part || used.bytes + claim.size > this.limit.bytes * part);
    if (exceeds(this.used, 1)) return 'full';
    if (exceeds(this.byProposer.get(claim.proposer), this.share)) return 'proposer-share';
    if (connection && exceeds(this.byConnection.get(connection), this.share)) return 'connection-share';
    return undefined;
  }

  charge(claim: Claim, connection: string | undefined): void {
    if (this.charged.has(claim)) return;
    this.charged.set(claim, connection);
    this.count(claim, connection, 1);
  }

  refund(claim: Claim): void {
    const connection = this.charged.get(claim);
    if (this.charged.delete(claim)) this.count(claim, connection, -1);
  }

  private count(claim: Claim, connection: string | undefined, sign: 1 | -1): void {
    const add = (usage: Usage): Usage => {
      usage.commands += sign;
      usage.bytes += sign * claim.size;
      return usage;
    };
    const addTo = (accounts: Map<string, Usage>, name: string): void => {
      const usage = add(accounts.get(name) ?? { commands: 0, bytes: 0 });
      if (usage.commands === 0) accounts.delete(name);
      else accounts.set(name, usage);
    };
    add(this.used);
    addTo(this.byProposer, claim.proposer);
    if (connection) addTo(this.byConnection, connection);
  }
}
