-- Keys, digests and hashes are blobs. docs/formats.md gives the format of each encoded value.

CREATE TABLE meta (key TEXT PRIMARY KEY, value BLOB NOT NULL) STRICT, WITHOUT ROWID;

-- A body is written once and never moved, so what changes about a command lives in other tables.
CREATE TABLE commands (id INTEGER PRIMARY KEY, body BLOB NOT NULL) STRICT;

-- The commands that are not executed yet. `entry` is set once this replica has logged one.
CREATE TABLE pending (command INTEGER PRIMARY KEY, held INTEGER NOT NULL, entry BLOB) STRICT;

-- `proof` is the certificate, or the author's share while the log is only signed by this replica.
CREATE TABLE logs (
  author INTEGER NOT NULL,
  number INTEGER NOT NULL,
  certified INTEGER NOT NULL,
  proof BLOB NOT NULL,
  content BLOB NOT NULL,
  UNIQUE (author, number)
) STRICT;

CREATE TABLE engine_state (key TEXT PRIMARY KEY, value BLOB NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE decisions (height INTEGER PRIMARY KEY, payload BLOB NOT NULL, proof BLOB NOT NULL) STRICT;

-- After each executed order-batch: how far the rule had read each chain, its oldest log with an open entry,
-- and its last stamp.
CREATE TABLE cursors (height INTEGER PRIMARY KEY, cursors BLOB NOT NULL) STRICT;

-- Picks that wait for an earlier command of their proposer.
CREATE TABLE parked (
  proposer BLOB NOT NULL,
  sequence INTEGER NOT NULL,
  digest BLOB NOT NULL,
  path INTEGER NOT NULL,
  timestamp INTEGER NOT NULL,
  picked_at INTEGER NOT NULL,
  PRIMARY KEY (proposer, sequence)
) STRICT, WITHOUT ROWID;

CREATE TABLE commitments (
  position INTEGER PRIMARY KEY,
  command INTEGER NOT NULL,
  digest BLOB NOT NULL,
  proposer BLOB NOT NULL,
  sequence INTEGER NOT NULL,
  path INTEGER NOT NULL,
  timestamp INTEGER NOT NULL,
  picked_at INTEGER NOT NULL,
  chain BLOB NOT NULL,
  results BLOB NOT NULL
) STRICT;

-- A prefix finds a digest as well as the whole would, with a quarter of the pages to write.
CREATE INDEX commitments_by_digest ON commitments (substr(digest, 1, 6));
CREATE UNIQUE INDEX commitments_by_slot ON commitments (proposer, sequence);

CREATE TABLE checkpoints (
  first INTEGER PRIMARY KEY,
  count INTEGER NOT NULL,
  root BLOB NOT NULL,
  complete INTEGER NOT NULL,
  signatures BLOB NOT NULL
) STRICT;

CREATE INDEX incomplete_checkpoints ON checkpoints (first) WHERE complete = 0;

CREATE TABLE conflicts (
  replica INTEGER NOT NULL,
  kind TEXT NOT NULL,
  first_statement BLOB NOT NULL,
  first_signature BLOB NOT NULL,
  second_statement BLOB NOT NULL,
  second_signature BLOB NOT NULL,
  UNIQUE (replica, kind, first_statement)
) STRICT;

CREATE TABLE application_state (key BLOB PRIMARY KEY, value BLOB NOT NULL) STRICT, WITHOUT ROWID;

-- Where the request of each Idempotency-Key went.
CREATE TABLE idempotency_keys (
  id INTEGER PRIMARY KEY,
  key TEXT NOT NULL UNIQUE,
  request_hash BLOB NOT NULL,
  proposer BLOB NOT NULL,
  sequence INTEGER NOT NULL,
  digest BLOB NOT NULL,
  request_index INTEGER NOT NULL
) STRICT;
