-- Requests that are owed to the outside. A row goes when its message is delivered or given up.
CREATE TABLE outbox (
    seq INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    kind TEXT NOT NULL,
    -- `ready`, `sending`, `timed` (it has a timer) or `behind` (an earlier message has its order key).
    state TEXT NOT NULL,
    grp TEXT NOT NULL,
    endpoint TEXT NOT NULL,
    order_key TEXT,
    attempt INTEGER NOT NULL,
    not_before INTEGER,
    created_at INTEGER NOT NULL,
    payload BLOB NOT NULL
) STRICT;
-- Each of these ends in `seq` by itself. Messages that await their time are in none, and so cost the others nothing.
CREATE INDEX outbox_ready ON outbox (grp, endpoint) WHERE state = 'ready';
CREATE INDEX outbox_sending ON outbox (id) WHERE state = 'sending';
CREATE INDEX outbox_by_key ON outbox (grp, order_key) WHERE order_key IS NOT NULL;

-- Service calls, and the deliveries of row webhooks.
CREATE TABLE call (
    id BLOB PRIMARY KEY NOT NULL,
    -- The table whose webhook this delivers; empty for a service call.
    source TEXT NOT NULL,
    status TEXT NOT NULL,
    due_at INTEGER NOT NULL,
    submitted_at INTEGER NOT NULL,
    started_at INTEGER,
    finished_at INTEGER,
    attempts INTEGER NOT NULL DEFAULT 0,
    idempotency_key TEXT,
    -- SHA-256 of what was submitted under the key.
    fingerprint BLOB,
    spec TEXT NOT NULL
) STRICT;
CREATE INDEX call_by_time ON call (source, due_at, id);
CREATE INDEX call_by_status ON call (source, status, due_at, id);
CREATE INDEX call_by_end ON call (finished_at) WHERE finished_at IS NOT NULL;
CREATE UNIQUE INDEX call_by_key ON call (idempotency_key) WHERE idempotency_key IS NOT NULL;

CREATE TABLE call_tag (
    tag TEXT NOT NULL,
    due_at INTEGER NOT NULL,
    id BLOB NOT NULL REFERENCES call (id) ON DELETE CASCADE,
    PRIMARY KEY (tag, due_at, id)
) STRICT, WITHOUT ROWID;
CREATE INDEX call_tag_by_call ON call_tag (id);

CREATE TABLE call_attempt (
    call_id BLOB NOT NULL REFERENCES call (id) ON DELETE CASCADE,
    number INTEGER NOT NULL,
    started_at INTEGER NOT NULL,
    -- Null while the request is on its way, and for good if the server stopped meanwhile.
    outcome TEXT,
    PRIMARY KEY (call_id, number)
) STRICT, WITHOUT ROWID;

CREATE TABLE event (
    -- A number is never used twice, so a cursor can rest on it.
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    kind TEXT NOT NULL,
    type TEXT NOT NULL,
    subject TEXT NOT NULL,
    at INTEGER NOT NULL,
    data TEXT NOT NULL
) STRICT;

-- A kind of event is recorded while it is switched on, or until its last subscription lapses.
CREATE TABLE event_kind (
    kind TEXT PRIMARY KEY,
    switched_on INTEGER NOT NULL DEFAULT 0,
    subscribed_until INTEGER NOT NULL DEFAULT 0
) STRICT, WITHOUT ROWID;

-- Copied from the snapshot, so that a run can fail without unpacking it.
ALTER TABLE deployment ADD COLUMN on_failure TEXT;
