-- Large values come last, so that reading the other columns never follows an overflow chain.
CREATE TABLE store_entry (
    namespace TEXT NOT NULL,
    key TEXT NOT NULL,
    id BLOB NOT NULL,
    value_type TEXT NOT NULL,
    revision INTEGER NOT NULL,
    expires_at INTEGER,
    -- Not a foreign key: an entry outlives the run that made it.
    created_by BLOB,
    created_at INTEGER NOT NULL,
    updated_at INTEGER NOT NULL,
    value TEXT NOT NULL,
    UNIQUE (namespace, key)
) STRICT;

CREATE INDEX store_entry_by_expiry ON store_entry (expires_at) WHERE expires_at IS NOT NULL;

CREATE TABLE link (
    -- The order of creation. A number is never used twice, so a cursor can rest on it.
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    id BLOB NOT NULL,
    namespace TEXT NOT NULL,
    from_type TEXT NOT NULL,
    from_id TEXT NOT NULL,
    to_type TEXT NOT NULL,
    to_id TEXT NOT NULL,
    relation TEXT NOT NULL,
    created_by BLOB,
    created_at INTEGER NOT NULL,
    updated_at INTEGER NOT NULL,
    attributes TEXT NOT NULL,
    UNIQUE (namespace, from_type, from_id, to_type, to_id, relation)
) STRICT;

-- Each of these ends in `seq` by itself, so a page is read without sorting.
CREATE INDEX link_by_namespace ON link (namespace);
CREATE INDEX link_by_from ON link (namespace, from_type, from_id);
CREATE INDEX link_by_to ON link (namespace, to_type, to_id);

-- The results of writes that carried an idempotency key.
CREATE TABLE data_receipt (
    -- SHA-256 of the operation, its target and the key.
    digest BLOB PRIMARY KEY,
    expires_at INTEGER NOT NULL,
    result TEXT NOT NULL
) STRICT, WITHOUT ROWID;

CREATE INDEX data_receipt_by_expiry ON data_receipt (expires_at);

-- One row for each write to the store or the links. It has no index, because it is written far more than read.
CREATE TABLE data_audit (
    seq INTEGER PRIMARY KEY,
    at INTEGER NOT NULL,
    action TEXT NOT NULL,
    namespace TEXT NOT NULL,
    key TEXT,
    -- Who wrote: one of these two.
    execution BLOB,
    key_name TEXT,
    details TEXT NOT NULL
) STRICT;

-- The catalogue of users' tables. Their rows are in tables named `t` and the number.
CREATE TABLE user_table (
    name TEXT PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    number INTEGER NOT NULL UNIQUE,
    created_at INTEGER NOT NULL,
    updated_at INTEGER NOT NULL,
    -- A JSON object, so that a new feature of tables needs no migration.
    definition TEXT NOT NULL
) STRICT;

-- One row for each change to a row of a table that has `audit`. It outlives the row and the run, but not the table.
CREATE TABLE row_audit (
    seq INTEGER PRIMARY KEY,
    table_id BLOB NOT NULL,
    row_id BLOB NOT NULL,
    at INTEGER NOT NULL,
    action TEXT NOT NULL,
    -- Who wrote: one of these two.
    key_name TEXT,
    execution BLOB,
    changes TEXT NOT NULL
) STRICT;

CREATE INDEX row_audit_by_table ON row_audit (table_id);
CREATE INDEX row_audit_by_row ON row_audit (row_id);
