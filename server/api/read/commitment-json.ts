// The JSON form of a commitment, for every route that serves one.
import * as z from 'zod';
import { toBase64, toHex } from '../../../sdk/protocol/bytes.js';
import type { Cluster } from '../../../sdk/protocol/cluster.js';
import { requestsOf } from '../../../sdk/protocol/command.js';
import { PATHS } from '../../../sdk/protocol/commitment.js';
import type { Result } from '../../../sdk/protocol/results.js';
import { type Content, contentOf, VERDICTS, type Verdict } from '../../../sdk/protocol/sealing/record.js';
import { sodiumPrimitives } from '../../crypto/sealing.js';
import type { FullCommitment } from '../../storage/commitments.js';
import { bytesJson, bytesSchema, type Encoding } from './bytes-json.js';

export const resultFields = {
  results: z.array(bytesSchema).describe('One for each request. Empty if the cluster only orders.'),
  refused: z.array(z.int()).describe('The indexes of the requests that the application refused.'),
};

export const verdictSchema = z.object({
  verdict: z.enum(VERDICTS).describe('Unless it is `open`, the command has no requests and no results.'),
  seed: z.string().optional().describe('Hex. It opens the envelope.'),
});

export const sealedField = verdictSchema
  .extend({
    envelope: z
      .array(z.string())
      .describe('What the proposer signed in place of the requests. Always base64.'),
  })
  .optional()
  .describe('Present if the command was sealed.');

export const commitmentSchema = z
  .object({
    position: z.int(),
    digest: z.string(),
    proposer: z.string(),
    sequence: z.int(),
    requests: z.array(bytesSchema),
    ...resultFields,
    sealed: sealedField,
    path: z.enum(PATHS).describe('The step of the ordering rule that picked it.'),
    timestamp: z.int().describe('Agreed time in microseconds since 1970. It never decreases.'),
    chain: z.string().describe('The hash chain over all positions up to this one.'),
  })
  .meta({ id: 'Commitment' });
export type CommitmentJson = z.output<typeof commitmentSchema>;

export function resultsJson(
  results: Result[],
  encoding: Encoding,
): Pick<CommitmentJson, 'results' | 'refused'> {
  const refused: number[] = [];
  for (let index = 0; index < results.length; index++) if (results[index]?.refused) refused.push(index);
  return { results: results.map(({ value }) => bytesJson(value, encoding)), refused };
}

export const verdictJson = ({ verdict, seed }: Verdict): z.output<typeof verdictSchema> =>
  seed ? { verdict, seed: toHex(seed) } : { verdict };

export const sealedJson = (sealed: Content['sealed']): Pick<CommitmentJson, 'sealed'> =>
  sealed
    ? { sealed: { ...verdictJson(sealed), envelope: sealed.envelope.map((piece) => toBase64(piece)) } }
    : {};

export function commitmentJson(
  cluster: Cluster,
  commitment: FullCommitment,
  encoding: Encoding,
): CommitmentJson {
  const { position, digest, proposer, sequence, path, timestamp, chain } = commitment;
  const content = contentOf(
    sodiumPrimitives,
    cluster,
    commitment,
    requestsOf(commitment.body),
    commitment.results,
  );
  const requests = content.requests.map((request) => bytesJson(request, encoding));
  const outcome = { ...resultsJson(content.results, encoding), ...sealedJson(content.sealed) };
  return { position, digest, proposer, sequence, requests, ...outcome, path, timestamp, chain };
}
