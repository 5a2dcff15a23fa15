-- About how many bytes runs and their journals take. Adding them up would mean reading them all.
CREATE TABLE history_size (bytes INTEGER NOT NULL) STRICT;
INSERT INTO history_size VALUES (0);

CREATE INDEX approval_by_execution ON approval (execution_id);
CREATE INDEX session_ended ON session (last_activity_at) WHERE active = 0;
