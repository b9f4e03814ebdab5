// Follows a request of the gateway from a command that a cut made useless to where it went.
import type { Hex } from '../../../sdk/protocol/bytes.js';
import type { FateTable, Run } from '../../storage/fates.js';
import { Problem } from '../http/problems.js';
import type { CommandName } from '../read/commit-watcher.js';

/** A request's place in a command that is on disk. The requests of one new command share the `command`. */
export interface Placed {
  /** Whether it is sealed is not known of an earlier command. */
  command: CommandName & { sealed?: boolean };
  index: number;
}

export type Refused = Pick<Extract<Run, { code: string }>, 'code' | 'detail'>;

/** Takes the fate of each request of a command. */
export function runsOf(fates: readonly (Placed | Refused)[]): Run[] {
  const runs: Run[] = [];
  for (const fate of fates) {
    const last = runs.at(-1);
    if ('code' in fate) {
      if (last && 'code' in last && last.detail === fate.detail) last.count++;
      else runs.push({ count: 1, ...fate });
      continue;
    }
    const { proposer, sequence, digest } = fate.command;
    if (last && 'to' in last && last.to.digest === digest) last.count++;
    else runs.push({ count: 1, to: { proposer, sequence, digest }, index: fate.index });
  }
  return runs;
}

export function fateIn(runs: readonly Run[], index: number): Placed | Problem {
  let offset = index;
  for (const run of runs) {
    if (offset < run.count)
      return 'to' in run ? { command: run.to, index: run.index + offset } : new Problem(run.code, run.detail);
    offset -= run.count;
  }
  return new Problem('not-found', `the command has no request with index ${index}`);
}

/** Where a request is now, however many cuts have moved it. Undefined if none has. */
export function follow(table: FateTable, digest: Hex, index: number): Placed | Problem | undefined {
  const runs = table.get(digest);
  const fate = runs && fateIn(runs, index);
  if (!fate || fate instanceof Problem) return fate;
  return follow(table, fate.command.digest, fate.index) ?? fate;
}

/** As `follow`, for all requests of a command. They must have stayed together, each with its index. */
export function followAll(table: FateTable, digest: Hex): Hex | Problem {
  const runs = table.get(digest);
  if (!runs?.[0]) return digest;
  const [first] = runs;
  if ('to' in first && runs.length === 1) return followAll(table, first.to.digest);
  if ('code' in first && runs.every((run) => 'code' in run)) return new Problem(first.code, first.detail);
  return new Problem(
    'command-split',
    "a change of epoch parted this command's requests; ask again with ?index= and the index of your request",
  );
}
