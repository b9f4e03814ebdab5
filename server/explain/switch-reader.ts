// Tells which commitments are switches. Anyone can send a request that looks like one, so signatures are checked.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { Switches } from '../context/switches.js';
import type { Records } from '../storage/records.js';
import type { SwitchOutcome } from './schema.js';

const MAX_REMEMBERED = 256;

export class SwitchReader {
  /** By position. The explorer asks for the same ones again and again. */
  private readonly found = new Map<number, SwitchOutcome | undefined>();
  private current: { epoch: Epoch; switches: Switches } | undefined;

  constructor(
    private readonly store: Records,
    private readonly epochs: Epochs,
  ) {}

  /** Undefined for an ordinary command. Without a body, only the switch that took effect is known. */
  at(position: number, proposer: Hex, readBody: () => Uint8Array | undefined): SwitchOutcome | undefined {
    if (this.epochs.numberOf(proposer) === undefined) return undefined;
    if (this.found.has(position)) return this.found.get(position);
    const epoch = this.epochs.at(position);
    const isRestarted = this.epochs.get(epoch.epoch + 1)?.restart !== undefined;
    if (!isRestarted && this.store.tablesOf(epoch.epoch).rule.cut()?.position === position) return 'applied';
    const body = readBody();
    if (!body) return undefined;
    if (this.current?.epoch !== epoch) this.current = { epoch, switches: new Switches(epoch) };
    const outcome = this.current.switches.in(proposer, () => body) && 'refused';
    if (this.found.size >= MAX_REMEMBERED) this.found.clear();
    this.found.set(position, outcome);
    return outcome;
  }
}
