-- How far a run is with undoing its nodes. It is null for a run that has called no node with `undo`.
ALTER TABLE execution ADD COLUMN undo TEXT;

-- What it takes to undo a sub-flow that has completed. It is kept until the outermost run has ended.
CREATE TABLE undo_plan (
    execution_id BLOB PRIMARY KEY NOT NULL,
    parent_id BLOB NOT NULL,
    start BLOB NOT NULL,
    checkpoint BLOB NOT NULL
) STRICT;
CREATE INDEX undo_plan_by_parent ON undo_plan (parent_id);

-- The flow's `concurrency`, copied from the snapshot.
ALTER TABLE deployment ADD COLUMN concurrency TEXT;

-- Null for a run that is in no queue. Otherwise the kind of queue that holds it back, or 'admitted'.
ALTER TABLE execution ADD COLUMN queue_state TEXT;

-- The unfinished runs of each concurrency key and of each schedule that must not overlap, in the order of arrival.
CREATE TABLE run_queue (
    seq INTEGER PRIMARY KEY,
    queue BLOB NOT NULL,
    -- The same as `queue`, except for a sub-flow that has the key of one of its callers.
    key BLOB NOT NULL,
    kind TEXT NOT NULL,
    max_runs INTEGER NOT NULL,
    execution_id BLOB NOT NULL,
    -- For a sub-flow, its outermost caller, and the ids of all its callers one after the other.
    root_id BLOB,
    ancestors BLOB,
    is_admitted INTEGER NOT NULL,
    joined_at INTEGER NOT NULL
) STRICT;
CREATE INDEX run_queue_in_order ON run_queue (queue, is_admitted, seq);
CREATE INDEX run_queue_by_execution ON run_queue (execution_id);
CREATE INDEX run_queue_by_root ON run_queue (root_id, is_admitted) WHERE root_id IS NOT NULL;

-- A node that has a `rate`. Its times are microseconds.
CREATE TABLE node_rate (
    id BLOB PRIMARY KEY NOT NULL,
    flow TEXT NOT NULL,
    node TEXT NOT NULL,
    interval INTEGER NOT NULL,
    last_turn_at INTEGER NOT NULL,
    UNIQUE (flow, node)
) STRICT;

-- The waits for a turn at such a node, in the order of arrival.
CREATE TABLE rate_queue (
    seq INTEGER PRIMARY KEY,
    rate_id BLOB NOT NULL,
    wait_id BLOB NOT NULL UNIQUE,
    joined_at INTEGER NOT NULL
) STRICT;
CREATE INDEX rate_queue_in_order ON rate_queue (rate_id, seq);
