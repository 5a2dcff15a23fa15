-- Copied from the call's `spec`, so that the list of calls can be filtered by it.
ALTER TABLE call ADD COLUMN correlation_id TEXT;
CREATE INDEX call_by_correlation ON call (correlation_id, source, due_at, id) WHERE correlation_id IS NOT NULL;
