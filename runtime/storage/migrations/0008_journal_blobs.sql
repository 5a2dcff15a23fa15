-- The large JSON values of a run's journal. Entries refer to them by digest, so each is stored once for its run.
CREATE TABLE journal_blob (
    execution_id BLOB NOT NULL REFERENCES execution (id),
    digest BLOB NOT NULL,
    -- The references to the other blobs that this one includes.
    includes TEXT NOT NULL,
    content BLOB NOT NULL
) STRICT;

CREATE UNIQUE INDEX journal_blob_by_digest ON journal_blob (execution_id, digest);
