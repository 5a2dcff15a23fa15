CREATE TABLE tenant (
    id BLOB PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    -- The key for the tenant's secrets, sealed by the master key.
    wrapped_key BLOB NOT NULL,
    -- A JSON object of limits and egress lists, so that a new limit needs no migration.
    settings TEXT NOT NULL,
    -- When the tenant's database must be opened although no event has come for it.
    wake_at INTEGER,
    created_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE api_key (
    id BLOB PRIMARY KEY,
    tenant BLOB NOT NULL REFERENCES tenant ON DELETE CASCADE,
    name TEXT NOT NULL,
    -- SHA-256 of the key, which is random and so needs no slow hash.
    digest BLOB NOT NULL,
    -- A JSON list.
    roles TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    UNIQUE (tenant, name)
) STRICT, WITHOUT ROWID;

-- Which tenant owns the trigger that a URL names.
CREATE TABLE route (
    id BLOB PRIMARY KEY,
    tenant BLOB NOT NULL REFERENCES tenant ON DELETE CASCADE
) STRICT, WITHOUT ROWID;

CREATE INDEX route_by_tenant ON route (tenant);

-- One sealed value that only the current master key opens.
CREATE TABLE master_key (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    proof BLOB NOT NULL
) STRICT;
