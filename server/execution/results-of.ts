import { NO_BYTES } from '../../sdk/protocol/bytes.js';
import { type Cluster, sealingOf } from '../../sdk/protocol/cluster.js';
import { requestsOf, type Slot } from '../../sdk/protocol/command.js';
import { encodeResults } from '../../sdk/protocol/results.js';
import { unwrap } from '../../sdk/protocol/sealing/envelope.js';
import { encodeRecord, SEALED_ONLY, type Verdict } from '../../sdk/protocol/sealing/record.js';
import { Seal, sealingTerms } from '../../sdk/protocol/sealing/seal.js';
import { sodiumPrimitives } from '../crypto/sealing.js';
import type { CommandContext, CommandRunner } from './ports.js';

export interface PlacedCommand extends Slot, CommandContext {
  /** Set if it is sealed. */
  verdict: Verdict | undefined;
  /** Not called if nothing needs the requests, which spares a replica that only orders the read. */
  readBody(): Uint8Array;
}

/** Runs a command, and returns its encoded results as the chain records them. */
export function resultsOf(
  cluster: Cluster,
  runner: CommandRunner | undefined,
  command: PlacedCommand,
): Uint8Array {
  const { verdict, readBody } = command;
  if (!verdict) {
    if (sealingOf(cluster) === 'required')
      return encodeResults(requestsOf(readBody()).map(() => SEALED_ONLY));
    return runner?.run(requestsOf(readBody()), command) ?? NO_BYTES;
  }
  if (!verdict.seed || !runner) return encodeRecord(verdict);
  const envelope = unwrap(requestsOf(readBody()));
  const requests =
    envelope && new Seal(sodiumPrimitives, sealingTerms(cluster), command).decrypt(envelope, verdict.seed);
  if (!requests) throw new Error(`the seed of position ${command.position} no longer opens it`);
  return encodeRecord(verdict, runner.run(requests, command));
}
