-- Each key's last sequence number, as of position `tally.folded`. It outlives the commitments, so that no pruned
-- command can run again.
CREATE TABLE proposers (proposer BLOB PRIMARY KEY, sequence INTEGER NOT NULL) STRICT, WITHOUT ROWID;

-- One row. The history from before this migration is weighed in slices, downwards from the position and height here.
CREATE TABLE tally (
  id INTEGER PRIMARY KEY CHECK (id = 1),
  folded INTEGER NOT NULL,
  unweighed_position INTEGER NOT NULL,
  unweighed_height INTEGER NOT NULL,
  old_weight INTEGER NOT NULL
) STRICT;

INSERT INTO tally VALUES (
  1,
  0,
  coalesce((SELECT max(position) FROM commitments), 0),
  coalesce((SELECT max(height) FROM cursors), 0) & 17592186044415,
  0
);

-- `resume` is where an unfinished scan goes on. `bodies` says where this replica has the body of each parked pick.
CREATE TABLE snapshots (
  id INTEGER PRIMARY KEY,
  stage TEXT NOT NULL,
  header BLOB NOT NULL,
  resume BLOB,
  manifest BLOB,
  signatures BLOB NOT NULL,
  bodies BLOB NOT NULL
) STRICT;

CREATE TABLE snapshot_chunks (
  snapshot INTEGER NOT NULL,
  number INTEGER NOT NULL,
  section INTEGER NOT NULL,
  hash BLOB NOT NULL,
  bytes BLOB NOT NULL,
  UNIQUE (snapshot, number)
) STRICT;

-- What a key of the application's state held when the snapshot began. NULL says that it did not exist.
CREATE TABLE snapshot_undo (snapshot INTEGER NOT NULL, key BLOB NOT NULL, value BLOB, UNIQUE (snapshot, key)) STRICT;

-- A joining replica fills these, and then swaps the first two with the tables in use.
CREATE TABLE staged_state (key BLOB PRIMARY KEY, value BLOB NOT NULL) STRICT, WITHOUT ROWID;
CREATE TABLE staged_proposers (proposer BLOB PRIMARY KEY, sequence INTEGER NOT NULL) STRICT, WITHOUT ROWID;

-- The open logs that go with the snapshot, and under author -1 the bodies of its parked picks.
CREATE TABLE staged_records (
  author INTEGER NOT NULL,
  number INTEGER NOT NULL,
  proof BLOB NOT NULL,
  content BLOB NOT NULL,
  UNIQUE (author, number)
) STRICT;
