import type { Claim } from './pool.js';

export interface Usage {
  commands: number;
  bytes: number;
}

export type Shortage = 'full' | 'proposer-share' | 'connection-share';

/** The parts of the room that proposers divide among them before they are slowed. More bytes would only make waves long. */
const COMMANDS_PART = 3 / 8;
const BYTES_PART = 1 / 4;
/** Keys are free, so there is a least part, however many proposers there are. */
const MOST_PARTS = 64;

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

  /**
   * Whether a proposer should be slowed, well before it would be refused. Once half the room is taken the parts are
   * equal, so every replica stops at about the same command of a client, and few bodies have to be fetched.
   */
  hasUsedItsPart(proposer: string): boolean {
    const partOf = ({ commands, bytes }: Usage): number =>
      Math.max(commands / (this.limit.commands * COMMANDS_PART), bytes / (this.limit.bytes * BYTES_PART));
    const own = this.byProposer.get(proposer);
    const parts = Math.min(Math.max(2, this.byProposer.size), MOST_PARTS);
    return own !== undefined && partOf(this.used) >= 1 / 2 && partOf(own) * parts >= 1;
  }

  usedBy(connection: string): Usage {
    return this.byConnection.get(connection) ?? { commands: 0, bytes: 0 };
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
