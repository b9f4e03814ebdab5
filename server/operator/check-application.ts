// Runs a replica's history on other code, with a state of its own, and finds the first result that differs.
import { existsSync } from 'node:fs';
import { equalBytes } from '../../sdk/protocol/bytes.js';
import { requestsOf } from '../../sdk/protocol/command.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { Result } from '../../sdk/protocol/results.js';
import { contentOf } from '../../sdk/protocol/sealing/record.js';
import { DamageError } from '../context/damage.js';
import { sodiumPrimitives } from '../crypto/sealing.js';
import type { Application } from '../execution/application.js';
import { describeThrown } from '../execution/containment.js';
import { builtIn, createRunner, loadCode } from '../execution/load-application.js';
import { describeCode, keptNameFor } from '../node/applications.js';
import { readEpochs } from '../node/files.js';
import { KeptCode } from '../node/kept-code.js';
import { type Replay, replayIn } from '../node/replay.js';
import type { Settings } from '../node/settings.js';
import { loadState, startingPoint } from '../node/starting-point.js';
import { ApplicationStateTable } from '../storage/application-state.js';
import type { FullCommitment } from '../storage/commitments.js';
import { openDatabase } from '../storage/database.js';
import { openHistory } from '../storage/read-only.js';

/** Each page is a read of its own, since a long one would make a running replica's WAL grow. */
const PAGE_COMMANDS = 256;
const PAGE_BYTES = 4 * 2 ** 20;

export interface Difference {
  position: number;
  epoch: number;
  /** The request's place in its command, or in its envelope. */
  index: number;
  sealed: boolean;
  request: Uint8Array;
  recorded: Result;
  replayed: Result;
  /** The first exception that the code threw at this position. */
  thrown?: string;
}

export interface CheckOptions {
  /** Earlier epochs run on the code that the replica has kept for them. */
  fromEpoch?: number;
  onProgress?(position: number, last: number): void;
}

export interface Checked {
  /** The last one of the history. */
  position: number;
  /** The positions that were pruned, or lay before the snapshot that it had to go on from. */
  unchecked: { first: number; last: number }[];
  difference?: Difference;
}

function differenceIn(epoch: Epoch, commitment: FullCommitment, results: Uint8Array): Difference {
  const open = (encoded: Uint8Array) =>
    contentOf(sodiumPrimitives, epoch, commitment, requestsOf(commitment.body), encoded);
  const [old, now] = [open(commitment.results), open(results)];
  const index = old.results.findIndex(({ refused, value }, at) => {
    const other = now.results[at] as Result;
    return refused !== other.refused || !equalBytes(value, other.value);
  });
  return {
    position: commitment.position,
    epoch: epoch.epoch,
    index,
    sealed: old.sealed !== undefined,
    request: old.requests[index] as Uint8Array,
    recorded: old.results[index] as Result,
    replayed: now.results[index] as Result,
  };
}

async function keptFor(kept: KeptCode, epoch: Epoch): Promise<Application> {
  const name = keptNameFor(kept, epoch);
  const application = builtIn(epoch.application);
  if (application) return application;
  if (kept.has(name)) return (await loadCode(kept.read(name))).application;
  throw new PhalanxError(
    'not-equipped',
    `cannot run epoch ${epoch.epoch} again: the replica lacks the application ${describeCode(epoch)}`,
    { remedy: 'Give it with "phalanx app add".' },
  );
}

export async function checkAgainstHistory(
  settings: Settings,
  application: Application,
  { fromEpoch = 0, onProgress }: CheckOptions = {},
): Promise<Checked> {
  if (!existsSync(settings.database)) {
    throw new PhalanxError(
      'no-history',
      `${settings.database}: no such file, so there is no history to run`,
      {
        remedy: 'Name the folder of a replica that has run.',
      },
    );
  }
  const epochs = readEpochs(settings.cluster);
  const { read, position: last, close } = openHistory(settings.database, epochs);
  // With no name, SQLite keeps it in a temporary file.
  const scratch = openDatabase('');
  try {
    if (fromEpoch > epochs.newest.epoch)
      throw new PhalanxError(
        'no-history',
        `there is no epoch ${fromEpoch}: the newest is ${epochs.newest.epoch}`,
      );
    const [kept, state] = [new KeptCode(settings.database), new ApplicationStateTable(scratch)];
    let running: { epoch: Epoch; replay: Replay } | undefined;
    let thrown: string | undefined;
    const unchecked: Checked['unchecked'] = [];
    scratch.exec('BEGIN');
    for (let next = 1; next <= last; ) {
      // In the same read as a page, so that each snapshot that is loaded gets something checked.
      const page = read((moment) => {
        if (next <= moment.floor.position) {
          const start = startingPoint(moment, epochs, ({ position }) => position < last);
          unchecked.push({ first: next, last: start?.header.position ?? last });
          if (!start) return undefined;
          loadState(state, start);
          next = start.header.position + 1;
          running = undefined;
        }
        return moment.commitments.page(next, Math.min(PAGE_COMMANDS, last + 1 - next), PAGE_BYTES);
      });
      if (!page) break;
      if (page.length === 0) throw new DamageError(`position ${next}`);
      for (const commitment of page) {
        const epoch = epochs.at(next++);
        if (running?.epoch !== epoch) {
          const code = epoch.epoch < fromEpoch ? await keptFor(kept, epoch) : application;
          const runner = createRunner(code, state, (error) => {
            thrown ??= describeThrown(error).message;
          });
          running = { epoch, replay: replayIn(epoch, runner) };
        }
        thrown = undefined;
        const results = running.replay(commitment);
        if (!equalBytes(results, commitment.results))
          return {
            position: last,
            unchecked,
            difference: { ...differenceIn(epoch, commitment, results), thrown },
          };
      }
      onProgress?.(next - 1, last);
    }
    return { position: last, unchecked };
  } finally {
    scratch.close();
    close();
  }
}
