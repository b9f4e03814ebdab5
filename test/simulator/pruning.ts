// Snapshots in the seeds: an application whose results depend on its state, small steps, and checks at rest.
import assert from 'node:assert/strict';
import { fromHex, sha256, toHex } from '../../sdk/protocol/bytes.js';
import { encodeResults } from '../../sdk/protocol/results.js';
import { decisionIn, rowsOf, SECTION } from '../../server/snapshots/format.js';

/** Each request reads one key of 32, and writes or deletes another. So a wrong row soon gives a wrong result. */
export function statefulRunner({ store: { applicationState: state } }) {
  const execute = (request) => {
    const [read, written, lot, ...rest] = fromHex(sha256(request));
    const value = state.get(Uint8Array.of(read % 32)) ?? Uint8Array.of();
    const key = Uint8Array.of(written % 32);
    if (lot < 48) state.delete(key);
    else state.put(key, Uint8Array.from([...value.subarray(0, 8), ...rest]));
    return { refused: false, value };
  };
  return { run: (requests) => encodeResults(requests.map(execute)) };
}

/** For a world in which some replicas prune all that they may, and some keep everything. */
export function pruningParts(seed) {
  const retentions = [{ bytes: 1 }, { bytes: 1 }, { age: 1 }, { bytes: 1 }, {}];
  const isMixed = seed % 5 < 2;
  return {
    createRunner: statefulRunner,
    chunkBytes: [256, 1024, 8192][seed % 3],
    retentionOf: (index) => retentions[isMixed ? (seed + index) % retentions.length : 0],
  };
}

const rowsIn = ({ database }, table) => database.prepare(`SELECT * FROM ${table}`).raw().all();

/** Whether a machine has nothing left to scan, fetch or delete. */
export function isTidy({ core, store, retention }) {
  const { taking, joining } = core.snapshots.status();
  const count = (sql, ...values) =>
    store.database
      .prepare(`SELECT count(*) FROM ${sql}`)
      .pluck()
      .get(...values);
  const isPruning = Object.keys(retention).length > 0;
  const leftovers = [
    ...['snapshot_undo', 'staged_state', 'staged_proposers', 'staged_records'].map((table) => count(table)),
    count("snapshots WHERE stage NOT IN ('whole', 'kept')"),
    count('snapshot_chunks WHERE snapshot NOT IN (SELECT id FROM snapshots)'),
    isPruning ? count('commitments WHERE position <= ?', store.floor.position) : 0,
    isPruning ? count('checkpoints WHERE first <= ?', store.floor.position) : 0,
  ];
  return taking === undefined && !joining && leftovers.every((rows) => rows === 0);
}

export function checkSnapshots({ checker }, honest) {
  const manifests = new Map();
  for (const machine of honest) {
    const { store, core, index } = machine;
    assert.deepEqual(
      rowsIn(store, 'application_state'),
      rowsIn(honest[0].store, 'application_state'),
      `replica ${index} has another state`,
    );
    for (const [proposer, sequence] of checker.lastSequence)
      assert.equal(
        store.commitments.lastSequence(proposer),
        sequence,
        `replica ${index} would run a slot again`,
      );
    const { position, chain } = store.floor;
    assert.equal(chain, checker.order[position - 1]?.chain ?? chain, `replica ${index} has a false floor`);

    const { held } = core.snapshots.shelf;
    assert(held.length <= 3, `replica ${index} holds ${held.length} snapshots`);
    for (const snapshot of held) {
      const { header, name } = snapshot;
      const where = `height ${header.height} of epoch ${header.epoch}`;
      assert(header.position >= position, `replica ${index} pruned past its snapshot at ${where}`);
      assert.equal(manifests.get(where) ?? name.manifest, name.manifest, `two snapshots at ${where}`);
      manifests.set(where, name.manifest);
      for (const [number, { section }] of snapshot.chunks.entries())
        for (const row of section === SECTION.decisions ? rowsOf(snapshot.chunk(number)) : []) {
          const { height, payload } = decisionIn(row);
          assert.equal(
            toHex(payload),
            toHex(checker.decisions.get(`height ${height} of epoch ${header.epoch}`)),
          );
        }
    }
  }
}
