// Faults as they are typed on the command line.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { BEHAVIOURS, type BehaviourName } from './behaviours.js';

export interface Fault {
  behaviours: BehaviourName[];
  /** The proposer to censor. The first one seen, unless given. */
  target?: Hex;
}

export const formatFault = ({ behaviours, target }: Fault): string =>
  behaviours.map((name) => (name === 'censor' && target ? `censor:${target}` : name)).join('+');

/** Reads `reverse`, `front-run+leave-out` or `censor:KEY`. */
export function parseFault(text: string): Fault {
  const fault: Fault = { behaviours: [] };
  for (const part of text.toLowerCase().split('+')) {
    const target = /^censor:([0-9a-f]{64})$/.exec(part.trim())?.[1];
    const name = target ? 'censor' : BEHAVIOURS.find((known) => known === part.trim());
    if (!name) {
      throw new FormatError(`${JSON.stringify(part)} is not a faulty behaviour`, {
        remedy: `Use ${BEHAVIOURS.join(', ')}, or censor:KEY with a proposer's 64 hex digits. Join several with "+".`,
      });
    }
    fault.behaviours.push(name);
    if (target) fault.target = target;
  }
  return fault;
}

/** Reads the value of `--faulty`, such as `0=reverse` or `0=skew,3=front-run+leave-out`, by replica. */
export function parseFaulty(text: string, replicas: number): Map<number, Fault> {
  const faults = new Map<number, Fault>();
  for (const item of text.split(',')) {
    const [, index, fault] = /^\s*(\d+)\s*=(.*)$/.exec(item) ?? [];
    if (index === undefined || fault === undefined) {
      throw new FormatError(`expected REPLICA=BEHAVIOUR, as in 0=reverse, and found ${JSON.stringify(item)}`);
    }
    const replica = Number(index);
    if (replica >= replicas)
      throw new FormatError(`there is no replica ${index}: they are 0 to ${replicas - 1}`);
    if (faults.has(replica)) {
      throw new FormatError(`replica ${replica} is named twice`, { remedy: 'Join its behaviours with "+".' });
    }
    faults.set(replica, parseFault(fault));
  }
  return faults;
}
