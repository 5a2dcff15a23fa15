-- A sub-flow that is over the limit of live sub-flows is held in its parent's wait, as the packed start of its run.
ALTER TABLE wait ADD COLUMN held BLOB;
CREATE INDEX wait_live_subflow ON wait (root_id, depth) WHERE kind = 'flow' AND held IS NULL;
CREATE INDEX wait_held_subflow ON wait (root_id, depth, id) WHERE held IS NOT NULL;

-- A retry counts towards the hourly limit, whichever trigger started the run that it repeats.
ALTER TABLE execution ADD COLUMN is_retry INTEGER;

-- When a sweep first found that no active deployment uses the component.
ALTER TABLE component ADD COLUMN unused_since INTEGER;

-- The digests of each deployment's components, as a JSON list. The sweep copies them from the snapshots.
CREATE TABLE deployment_components (deployment_id BLOB PRIMARY KEY NOT NULL, digests TEXT NOT NULL) STRICT;

-- The audit trail of the store and the links is part of the history.
UPDATE history_size SET bytes = bytes + (
    SELECT coalesce(sum(120 + length(CAST(namespace || coalesce(key, '') || details AS BLOB))), 0) FROM data_audit
);
