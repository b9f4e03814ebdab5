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
