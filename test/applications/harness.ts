import { onTestFinished } from 'vitest';
import { utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { decodeResults } from '../../sdk/protocol/results.js';
import { createRunner } from '../../server/execution/load-application.js';
import { IN_MEMORY, Store } from '../../server/storage/store.js';

export const text = (bytes) => bytes && Buffer.from(bytes).toString();

const toRequest = (request) =>
  request instanceof Uint8Array
    ? request
    : utf8(typeof request === 'string' ? request : JSON.stringify(request));

const show = ({ refused, value }) => (refused ? { refused: text(value) } : text(value));

/** An application on the production runner and SQL, inside an open transaction as in a replica's turn. */
export function host(application, path = IN_MEMORY) {
  const store = Store.open(path, { clusterId: ZERO_HASH, replica: 0 });
  onTestFinished(() => store.close());
  store.begin();
  const exceptions = [];
  const runner = createRunner(application, store.applicationState, (error, position) =>
    exceptions.push({ error, position }),
  );
  let position = 0;
  return {
    store,
    exceptions,
    /** Runs one command. A result is its text, or `{ refused }`. */
    run(requests, proposer = 'a'.repeat(64)) {
      const context = { proposer, position: ++position, timestamp: position * 1000 };
      return decodeResults(runner.run(requests.map(toRequest), context), requests.length).map(show);
    },
    query: (request) => show(runner.query(toRequest(request))),
    keys: () => store.database.prepare('SELECT key FROM application_state').pluck().all().map(text),
  };
}
