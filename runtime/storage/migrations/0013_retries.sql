-- The run that this one retries, and this run's own latest retry.
ALTER TABLE execution ADD COLUMN retry_of BLOB;
ALTER TABLE execution ADD COLUMN retried_by BLOB;

-- For a retry from the failed node, the first run of the chain. The retry answers to that run's resume links.
ALTER TABLE execution ADD COLUMN origin_id BLOB;
CREATE INDEX execution_by_origin ON execution (origin_id, id) WHERE origin_id IS NOT NULL;

-- For a sub-flow, the step of its parent that started it.
ALTER TABLE execution ADD COLUMN parent_step TEXT;
CREATE INDEX execution_by_parent ON execution (parent_id, id) WHERE parent_id IS NOT NULL;

-- Retries that name their earlier run only in their journal, which SQL cannot read. They are linked on first use.
CREATE TABLE unlinked_retry (id BLOB PRIMARY KEY NOT NULL) STRICT;
INSERT INTO unlinked_retry SELECT id FROM execution WHERE is_retry;

-- What a run shows of a component beside its digest: the name of its file, and the version that it states.
ALTER TABLE component ADD COLUMN name TEXT;
ALTER TABLE component ADD COLUMN version TEXT;
