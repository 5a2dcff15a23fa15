-- Deployments and runs. Ids are ULIDs as 16 bytes; times are milliseconds since 1970.

CREATE TABLE setting (name TEXT PRIMARY KEY, value BLOB NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE deployment (
    id BLOB PRIMARY KEY NOT NULL,
    flow TEXT NOT NULL,
    version INTEGER NOT NULL,
    digest TEXT NOT NULL,
    archived INTEGER NOT NULL DEFAULT 0,
    created_at INTEGER NOT NULL,
    created_by TEXT NOT NULL,
    -- Copied from the snapshot, so that a tag resolves without unpacking it.
    variables TEXT NOT NULL,
    env_names TEXT NOT NULL,
    snapshot BLOB NOT NULL,
    UNIQUE (flow, version)
) STRICT;

CREATE TABLE component (
    digest TEXT PRIMARY KEY NOT NULL,
    node_types TEXT NOT NULL,
    created_at INTEGER NOT NULL
) STRICT;

CREATE TABLE component_part (
    digest TEXT NOT NULL REFERENCES component (digest),
    part INTEGER NOT NULL,
    content BLOB NOT NULL,
    PRIMARY KEY (digest, part)
) STRICT;

CREATE TABLE tag (
    flow TEXT NOT NULL,
    name TEXT NOT NULL,
    version INTEGER,
    env TEXT NOT NULL DEFAULT '{}',
    variables TEXT NOT NULL DEFAULT '{}',
    created_at INTEGER NOT NULL,
    updated_at INTEGER NOT NULL,
    PRIMARY KEY (flow, name),
    FOREIGN KEY (flow, version) REFERENCES deployment (flow, version)
) STRICT;
CREATE INDEX tag_by_version ON tag (flow, version);

CREATE TABLE tag_history (
    seq INTEGER PRIMARY KEY,
    flow TEXT NOT NULL,
    tag TEXT NOT NULL,
    change TEXT NOT NULL,
    from_version INTEGER,
    to_version INTEGER,
    performed_by TEXT NOT NULL,
    created_at INTEGER NOT NULL
) STRICT;
CREATE INDEX tag_history_by_flow ON tag_history (flow);

-- A deleted trigger keeps its row, so that it has the same URL if it comes back.
CREATE TABLE flow_trigger (
    id BLOB PRIMARY KEY NOT NULL,
    flow TEXT NOT NULL,
    name TEXT NOT NULL,
    spec TEXT NOT NULL,
    from_file INTEGER NOT NULL,
    enabled INTEGER NOT NULL DEFAULT 1,
    deleted INTEGER NOT NULL DEFAULT 0,
    created_at INTEGER NOT NULL,
    updated_at INTEGER NOT NULL,
    UNIQUE (flow, name)
) STRICT;

CREATE TABLE env (name TEXT PRIMARY KEY NOT NULL, value TEXT NOT NULL) STRICT;

CREATE TABLE secret (
    name TEXT PRIMARY KEY NOT NULL,
    sealed BLOB NOT NULL,
    hosts TEXT NOT NULL,
    updated_at INTEGER NOT NULL
) STRICT;

-- Every index here is paid for by every run, so all but one leave out the common case.
CREATE TABLE execution (
    id BLOB PRIMARY KEY NOT NULL,
    flow TEXT NOT NULL,
    version INTEGER NOT NULL,
    tag TEXT NOT NULL,
    trigger_id BLOB,
    session_id BLOB,
    parent_id BLOB,
    status TEXT NOT NULL,
    error TEXT,
    queued_at INTEGER NOT NULL,
    started_at INTEGER,
    completed_at INTEGER,
    active_ms INTEGER NOT NULL DEFAULT 0,
    -- The end of the run's journal; all of it, for a run that fitted in one transaction.
    journal_tail BLOB,
    FOREIGN KEY (flow, version) REFERENCES deployment (flow, version)
) STRICT;
CREATE INDEX execution_by_flow ON execution (flow, id);
CREATE INDEX execution_not_completed ON execution (status, id) WHERE status != 'completed';
CREATE INDEX execution_by_session ON execution (session_id, completed_at) WHERE session_id IS NOT NULL;

CREATE TABLE journal (
    execution_id BLOB NOT NULL REFERENCES execution (id),
    chunk INTEGER NOT NULL,
    entries BLOB NOT NULL,
    PRIMARY KEY (execution_id, chunk)
) STRICT, WITHOUT ROWID;

CREATE TABLE checkpoint (
    execution_id BLOB PRIMARY KEY NOT NULL REFERENCES execution (id),
    -- The first journal chunk that the state does not include.
    next_chunk INTEGER NOT NULL,
    state BLOB NOT NULL
) STRICT;

CREATE TABLE timer (
    kind TEXT NOT NULL,
    subject BLOB NOT NULL,
    due_at INTEGER NOT NULL,
    PRIMARY KEY (kind, subject)
) STRICT, WITHOUT ROWID;
CREATE INDEX timer_by_due_time ON timer (due_at);

-- What a run awaits. The row is deleted by whatever ends the wait, so only one thing can.
CREATE TABLE wait (
    id BLOB PRIMARY KEY NOT NULL,
    execution_id BLOB NOT NULL REFERENCES execution (id),
    step TEXT NOT NULL,
    place TEXT NOT NULL,
    kind TEXT NOT NULL,
    until INTEGER,
    session_id BLOB,
    root_id BLOB NOT NULL,
    depth INTEGER NOT NULL
) STRICT;
CREATE INDEX wait_by_place ON wait (execution_id, place);
CREATE INDEX wait_by_session ON wait (session_id, id) WHERE session_id IS NOT NULL;

-- Ended waits that their run has not taken yet.
CREATE TABLE signal (
    seq INTEGER PRIMARY KEY,
    execution_id BLOB NOT NULL REFERENCES execution (id),
    step TEXT NOT NULL,
    cause TEXT NOT NULL
) STRICT;
CREATE INDEX signal_by_execution ON signal (execution_id);

-- Answers by place: one that came before its wait, or, with no input, the mark of a used link.
CREATE TABLE answer (
    execution_id BLOB NOT NULL REFERENCES execution (id),
    place TEXT NOT NULL,
    input TEXT,
    PRIMARY KEY (execution_id, place)
) STRICT;

CREATE TABLE approval (
    id BLOB PRIMARY KEY NOT NULL,
    execution_id BLOB NOT NULL REFERENCES execution (id),
    node TEXT NOT NULL,
    role TEXT,
    message TEXT NOT NULL,
    status TEXT NOT NULL DEFAULT 'pending',
    created_at INTEGER NOT NULL,
    expires_at INTEGER,
    decided_by TEXT,
    decided_at INTEGER,
    comment TEXT
) STRICT;
CREATE INDEX approval_by_status ON approval (status, id);

CREATE TABLE session (
    id BLOB PRIMARY KEY NOT NULL,
    trigger_id BLOB NOT NULL REFERENCES flow_trigger (id),
    external_key TEXT NOT NULL,
    active INTEGER NOT NULL DEFAULT 1,
    ttl_ms INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    last_activity_at INTEGER NOT NULL,
    variables TEXT NOT NULL DEFAULT '{}'
) STRICT;
CREATE UNIQUE INDEX session_by_key ON session (trigger_id, external_key) WHERE active = 1;

CREATE TABLE session_memory (
    session_id BLOB NOT NULL REFERENCES session (id),
    name TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (session_id, name)
) STRICT;

-- Events that need remembering apart from their run: those with a deduplication key or a session.
CREATE TABLE request (
    seq INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    trigger_id BLOB NOT NULL,
    dedupe_key TEXT,
    session_id BLOB,
    -- The run that took the event, and how deep in its sub-flows. Null while the event awaits its turn.
    execution_id BLOB,
    depth INTEGER NOT NULL DEFAULT 0,
    unanswered INTEGER NOT NULL,
    received_at INTEGER NOT NULL,
    held BLOB,
    response BLOB
) STRICT;
CREATE UNIQUE INDEX request_by_key ON request (trigger_id, dedupe_key) WHERE dedupe_key IS NOT NULL;
CREATE INDEX request_held ON request (session_id) WHERE execution_id IS NULL;
CREATE INDEX request_unanswered ON request (execution_id) WHERE unanswered = 1;
