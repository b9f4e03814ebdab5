// The one command that waits for its signature. A signer may be slow, or never answer.
import type { RequestGroup } from './request-group.js';

const FIRST_MARGIN_MS = 50;

export class Signing {
  private groups: readonly RequestGroup[] | undefined;
  /** Commands that were given up since the signer last answered in time. */
  private abandoned = 0;
  private startedAtMs = 0;

  constructor(private readonly timeoutMs: number) {}

  get isBusy(): boolean {
    return this.groups !== undefined;
  }

  /** Calls one of the two, unless the command is given up first. */
  start(
    groups: readonly RequestGroup[],
    signature: Promise<Uint8Array>,
    signed: (signature: Uint8Array) => void,
    failed: (cause: unknown) => void,
  ): void {
    this.groups = groups;
    this.startedAtMs = performance.now();
    const unlessAbandoned =
      <T>(handle: (value: T) => void) =>
      (value: T): void => {
        if (this.groups !== groups) return;
        this.groups = undefined;
        this.abandoned = 0;
        handle(value);
      };
    void signature.then(unlessAbandoned(signed), unlessAbandoned(failed));
  }

  /** Once one of its requests has failed, a command's signature is of no use, and must not hold up later ones. */
  abandonIfUseless(): boolean {
    // A filler has no request that could time out.
    const isLateFiller = this.groups?.length === 0 && performance.now() > this.startedAtMs + this.timeoutMs;
    if (!isLateFiller && !this.groups?.some(({ settled }) => settled)) return false;
    this.groups = undefined;
    this.abandoned++;
    return true;
  }

  /**
   * The time that a request must have left to go into the next command. Behind a backlog the oldest request is
   * always about to time out, and would spoil every signature.
   */
  get marginMs(): number {
    return Math.min(FIRST_MARGIN_MS * (2 ** Math.min(this.abandoned, 20) - 2), this.timeoutMs / 2);
  }
}
