// Checks the order against the honest replicas' logs in each epoch, and that a cut changes nobody's receive order.
import assert from 'node:assert/strict';
import { decodeLog } from '../../server/mempool/log.js';
import { checkPromises } from '../../server/simulation/promises.js';

/** A machine's certified entries in an epoch, as it holds them itself. Undefined if it had no seat. */
export const entriesIn = (machine, epoch) =>
  machine.logsIn(epoch)?.flatMap(({ bytes }) => decodeLog(bytes, epoch.replicas.length).entries);

/** Nothing may pass a command that `earlier` has before it, unless that one's slot was taken. */
function checkCarried(what, earlier, entries, isTaken, mayLosePlace) {
  const places = new Map(entries.map(({ digest }, place) => [digest, place]));
  let ahead = { place: -1 };
  for (const command of earlier.filter((command) => !mayLosePlace(command))) {
    const place = places.get(command.digest) ?? Number.POSITIVE_INFINITY;
    if (place === Number.POSITIVE_INFINITY && isTaken(command)) continue;
    assert(
      place >= ahead.place,
      `${what} logged ${command.digest} ahead of ${ahead.digest}, which came first`,
    );
    ahead = { place, digest: command.digest };
  }
}

export function checkFairness({ machines, epochs, checker }) {
  const honest = machines.filter((machine) => machine.honest && !machine.lostDisk);
  // Nothing is known of the commands that replicas make themselves.
  const mayLosePlace = (command) =>
    !checker.submitted.has(command.proposer) ||
    checker.mayBeDropped(command) ||
    checker.equivocators.has(command.proposer);
  for (const epoch of epochs.all) {
    const order = checker.order.slice(0, epochs.get(epoch.epoch + 1)?.after);
    const logs = honest.map((machine) => entriesIn(machine, epoch));
    const isFair = ['anchor', 'anchor-high'].includes(epoch.strategy);
    const settled = epoch === epochs.newest;
    const broken = checkPromises(logs.filter(Boolean), order, { settled }).filter(
      ({ promise }) => isFair || promise === 'progress' || promise === 'proposer-order',
    );
    assert.deepEqual(broken, [], `a fairness promise is broken in epoch ${epoch.epoch}`);

    const lastSequence = new Map(order.map(({ proposer, sequence }) => [proposer, sequence]));
    const isTaken = ({ proposer, sequence }) => sequence <= (lastSequence.get(proposer) ?? 0);
    honest.forEach((machine, at) => {
      if (!logs[at] || !epoch.previous) return;
      const what = `in epoch ${epoch.epoch}, replica ${machine.index}`;
      for (const earlier of [machine.received, entriesIn(machine, epoch.previous) ?? []])
        checkCarried(what, earlier, logs[at], isTaken, mayLosePlace);
    });
  }
}
