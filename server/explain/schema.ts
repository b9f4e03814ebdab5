// The answer to "why is this command here?".
import * as z from 'zod';
import { STRATEGIES } from '../../sdk/protocol/cluster.js';
import { PATHS } from '../../sdk/protocol/commitment.js';
import { VERDICTS } from '../../sdk/protocol/sealing/record.js';

const other = z.object({
  digest: z.string(),
  position: z.int().nullable().describe('Where it committed, if it has.'),
});
const times = {
  low: z.int().describe('The (f+1)-th smallest of its stamps.'),
  high: z.int().describe('The (f+1)-th largest of its stamps.'),
};

const loggedSchema = z.object({
  log: z.int().describe("The number of the replica's certified log that holds it."),
  index: z.int().describe('Its place in that log, from 0.'),
  entries: z.int().describe('How many entries that log has.'),
  timestamp: z.int().describe("The replica's stamp."),
  relayedFrom: z
    .int()
    .nullable()
    .describe('The replica in whose log this one found it, or null if no log led to it.'),
  carried: z
    .literal(true)
    .optional()
    .describe('The replica had it before the epoch began, and logged it again.'),
  counted: z.boolean().describe('The log was agreed when the rule picked. If not, it had no say.'),
});

const pickSchema = z.object({
  step: z.enum(['agreed-front', 'unblocked', 'overlapping-front', 'anchor', 'anchor-blocker']),
  ...times,
  fronts: z
    .array(other.nullable())
    .describe('For each of `replicas`, the front of its queue, or null if it was empty.'),
  forced: z
    .object({
      anchor: other.extend(times),
      blockers: z.array(other.extend({ low: times.low.optional(), high: times.high.optional() })),
      blockerCount: z.int().describe('How many there were. Only the first few are listed.'),
    })
    .optional(),
  parked: z.boolean().describe('After the pick, it waited for an earlier command of its proposer.'),
});

export const explanationSchema = z
  .object({
    position: z.int(),
    digest: z.string(),
    proposer: z.string(),
    sequence: z.int(),
    path: z.enum(PATHS),
    timestamp: z.int(),
    epoch: z.int().describe("The position's epoch."),
    pickedInEpoch: z
      .int()
      .describe(
        'The epoch of the pick, its strategy, height and logs. It is an earlier one if the command was parked at a cut.',
      ),
    replicas: z.array(z.int()).describe("The numbers of that epoch's members."),
    strategy: z.enum(STRATEGIES),
    switch: z
      .enum(['applied', 'refused'])
      .optional()
      .describe('Present if the command is a switch to a new epoch.'),
    sealed: z
      .object({ verdict: z.enum(VERDICTS) })
      .optional()
      .describe('Present if the command was sealed. That has no bearing on its position.'),
    height: z.int().describe('The decided order-batch after which the rule picked it.'),
    reason: z.string().describe('For people. The wording may change.'),
    logged: z
      .array(loggedSchema.nullable())
      .describe('For each of `replicas`. Null if it is in none of the logs searched.'),
    searchedAll: z
      .boolean()
      .describe('False if the logs that were agreed at the pick were too long to search, or are pruned.'),
    pick: pickSchema
      .nullable()
      .describe("The rule's state at the pick. Null if it was too large to rebuild, or is pruned."),
    pruned: z
      .literal(true)
      .optional()
      .describe(
        "It was picked before this replica's history begins, so its logs and rivals are gone. If `height` is 0, the pick was in an earlier epoch than `pickedInEpoch`.",
      ),
  })
  .meta({ id: 'Explanation', description: 'Times are in microseconds since 1970.' });

export type PositionExplanation = z.output<typeof explanationSchema>;
export type SwitchOutcome = NonNullable<PositionExplanation['switch']>;
export type Logged = z.output<typeof loggedSchema>;
export type PickState = z.output<typeof pickSchema>;
