-- What proves each sealed command's verdict to a replica that catches up. It differs between replicas, and is not hashed.
CREATE TABLE evidence (position INTEGER PRIMARY KEY, evidence BLOB NOT NULL) STRICT;
