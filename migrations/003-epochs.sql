-- From here on, the tables of logs, decisions, cursors and conflicts hold every epoch. Their `author` and `replica` are
-- raised by 256 times the epoch, and their `height` by 2^44 times the epoch, so the rows of epoch 0 stay as they were.

-- Every verified link, as JSON. They may run ahead of the epoch that is being executed.
CREATE TABLE links (epoch INTEGER PRIMARY KEY, link TEXT NOT NULL) STRICT;

-- Where each executed epoch ended.
CREATE TABLE cuts (
  epoch INTEGER PRIMARY KEY,
  height INTEGER NOT NULL,
  position INTEGER NOT NULL,
  last INTEGER NOT NULL,
  next_id BLOB NOT NULL
) STRICT;

-- Approved plans that follow the newest link, each as a switch without readies.
CREATE TABLE plans (id BLOB PRIMARY KEY, request BLOB NOT NULL, applied INTEGER NOT NULL) STRICT;

-- The gateway's commands that may not have run yet. `epoch` is the one that each was made for, and `seed` opens a
-- sealed one. `body` is set only if `commands` may lack it, so that a body is usually written once.
CREATE TABLE outbox (
  sequence INTEGER PRIMARY KEY,
  proposer BLOB NOT NULL,
  digest BLOB NOT NULL,
  signature BLOB NOT NULL,
  epoch INTEGER NOT NULL,
  seed BLOB,
  body BLOB
) STRICT;

-- A cut discards the bodies that the new terms refuse, and the gateway still owes their requests an outcome.
CREATE TRIGGER keep_outbox_bodies BEFORE DELETE ON commands BEGIN
  UPDATE outbox SET body = old.body WHERE signature = substr(old.body, 1, 64);
END;

-- What became of the requests of each gateway command that a cut made useless, as JSON.
CREATE TABLE fates (id INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE, runs TEXT NOT NULL) STRICT;

-- Where each pick that was parked at a cut had been made. Only explanations need it.
CREATE TABLE early_picks (
  proposer BLOB NOT NULL,
  sequence INTEGER NOT NULL,
  epoch INTEGER NOT NULL,
  height INTEGER NOT NULL,
  PRIMARY KEY (proposer, sequence, epoch)
) STRICT, WITHOUT ROWID;

-- The picks that were still parked where a restart cut the history off. A replay up to there needs their bodies.
CREATE TABLE abandoned_picks (digest BLOB PRIMARY KEY, command INTEGER NOT NULL) STRICT, WITHOUT ROWID;
