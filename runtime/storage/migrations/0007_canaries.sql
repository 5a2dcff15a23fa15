-- Tags that send a share of their runs to a second version, and tags' own rate limits.

CREATE TABLE tag_split (
    id BLOB PRIMARY KEY NOT NULL,
    flow TEXT NOT NULL,
    tag TEXT NOT NULL,
    version INTEGER NOT NULL,
    percent INTEGER NOT NULL,
    policy TEXT,
    stepped_at INTEGER NOT NULL,
    UNIQUE (flow, tag),
    FOREIGN KEY (flow, tag) REFERENCES tag (flow, name),
    FOREIGN KEY (flow, version) REFERENCES deployment (flow, version)
) STRICT;

ALTER TABLE tag ADD COLUMN rate_limit TEXT;

ALTER TABLE tag_history ADD COLUMN percent INTEGER;
ALTER TABLE tag_history ADD COLUMN note TEXT;
ALTER TABLE tag_history ADD COLUMN figures TEXT;
