-- Copied from the snapshot, so that flows are listed and inputs are checked without unpacking it.
ALTER TABLE deployment ADD COLUMN description TEXT;
ALTER TABLE deployment ADD COLUMN input TEXT;

-- The versions of a deleted flow keep their rows, because the history of its runs refers to them.
ALTER TABLE deployment ADD COLUMN deleted INTEGER NOT NULL DEFAULT 0;

-- The packed content of flow and tables files, by its SHA-256.
CREATE TABLE source_file (digest TEXT PRIMARY KEY NOT NULL, content BLOB NOT NULL) STRICT;

-- The files that each version was deployed from. The digest is that of a source file or of a component.
CREATE TABLE deployment_source (
    deployment_id BLOB NOT NULL,
    path TEXT NOT NULL,
    digest TEXT NOT NULL,
    is_component INTEGER NOT NULL,
    PRIMARY KEY (deployment_id, path)
) STRICT;
CREATE INDEX deployment_source_by_digest ON deployment_source (digest);

-- The events that a trigger refused, with one row for each error code and minute.
CREATE TABLE refusal (
    trigger_id BLOB NOT NULL,
    code TEXT NOT NULL,
    minute INTEGER NOT NULL,
    status INTEGER,
    message TEXT NOT NULL,
    count INTEGER NOT NULL,
    first_at INTEGER NOT NULL,
    last_at INTEGER NOT NULL,
    PRIMARY KEY (trigger_id, code, minute)
) STRICT;
