// Runs stored commands through an application again.
import { requestsOf } from '../../sdk/protocol/command.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { decodeRecord, envelopeIn } from '../../sdk/protocol/sealing/record.js';
import { Switches } from '../context/switches.js';
import type { CommandRunner } from '../execution/ports.js';
import { resultsOf } from '../execution/results-of.js';
import type { FullCommitment } from '../storage/commitments.js';

/** Gives a commitment's encoded results as they are now. */
export type Replay = (commitment: FullCommitment) => Uint8Array;

/** For the commitments of one epoch. Neither a switch's result nor a verdict depends on the application. */
export function replayIn(epoch: Epoch, runner: CommandRunner | undefined): Replay {
  const switches = new Switches(epoch);
  return (commitment) => {
    const { body, proposer, results } = commitment;
    if (switches.in(proposer, () => body)) return results;
    const verdict = envelopeIn(epoch, requestsOf(body)) && decodeRecord(results);
    return resultsOf(epoch, runner, { ...commitment, epoch: epoch.epoch, verdict, readBody: () => body });
  };
}
