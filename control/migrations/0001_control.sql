CREATE TABLE tenant (
    id BLOB PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    -- The key for the tenant's secrets, sealed by the master key.
    wrapped_key BLOB NOT NULL,
    -- A JSON object of limits and egress lists, so that a new limit needs no migration.
    settings TEXT NOT NULL,
    -- A JSON object that says where its database is.
    placement TEXT NOT NULL,
    suspended INTEGER NOT NULL DEFAULT 0,
    deleted_at INTEGER,
    -- The last migration that its database is known to have; 0 until that is first opened.
    schema_version INTEGER NOT NULL DEFAULT 0,
    -- Why its database did not open at the last attempt.
    problem TEXT,
    -- When the tenant's database must be opened although no event has come for it.
    wake_at INTEGER,
    -- The instance that has it open. This counts only while that instance is live.
    owner BLOB,
    -- Grows each time that the tenant is taken.
    fence INTEGER NOT NULL DEFAULT 0,
    created_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE INDEX tenant_by_deletion ON tenant (deleted_at) WHERE deleted_at IS NOT NULL;

CREATE TABLE api_key (
    id BLOB PRIMARY KEY,
    tenant BLOB NOT NULL REFERENCES tenant ON DELETE CASCADE,
    name TEXT NOT NULL,
    -- SHA-256 of the key, which is random and so needs no slow hash.
    digest BLOB NOT NULL UNIQUE,
    -- A JSON list.
    roles TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    UNIQUE (tenant, name)
) STRICT, WITHOUT ROWID;

-- Which tenant owns the id that a URL names: a trigger's, or the one that a restored tenant had before.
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

-- Databases that no tenant uses: replaced, purged, or still being filled. Each is destroyed once it is due.
CREATE TABLE leftover (
    id BLOB PRIMARY KEY,
    placement TEXT NOT NULL,
    due_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- The servers that share this database. One row carries the lease on all of an instance's tenants.
CREATE TABLE instance (
    id BLOB PRIMARY KEY,
    folder BLOB NOT NULL,
    url TEXT NOT NULL,
    admin_digest BLOB NOT NULL,
    -- By this database's clock, so that the instances' clocks need not agree.
    expires_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- Each tenant's latest change, in order, by which an instance keeps its copy in memory current.
CREATE TABLE change (
    seq INTEGER PRIMARY KEY,
    tenant BLOB NOT NULL UNIQUE,
    -- The latest change of its keys or routes.
    access_seq INTEGER NOT NULL DEFAULT 0
) STRICT;

CREATE TRIGGER tenant_insert AFTER INSERT ON tenant BEGIN
    INSERT INTO change (tenant) VALUES (NEW.id);
END;
CREATE TRIGGER tenant_update AFTER UPDATE ON tenant BEGIN
    UPDATE change SET seq = (SELECT max(seq) + 1 FROM change) WHERE tenant = NEW.id;
END;
CREATE TRIGGER tenant_delete AFTER DELETE ON tenant BEGIN
    UPDATE change SET seq = (SELECT max(seq) + 1 FROM change) WHERE tenant = OLD.id;
END;
CREATE TRIGGER api_key_insert AFTER INSERT ON api_key BEGIN
    UPDATE change SET seq = (SELECT max(seq) + 1 FROM change), access_seq = (SELECT max(seq) + 1 FROM change)
    WHERE tenant = NEW.tenant;
END;
CREATE TRIGGER api_key_delete AFTER DELETE ON api_key BEGIN
    UPDATE change SET seq = (SELECT max(seq) + 1 FROM change), access_seq = (SELECT max(seq) + 1 FROM change)
    WHERE tenant = OLD.tenant;
END;
CREATE TRIGGER route_insert AFTER INSERT ON route BEGIN
    UPDATE change SET seq = (SELECT max(seq) + 1 FROM change), access_seq = (SELECT max(seq) + 1 FROM change)
    WHERE tenant = NEW.tenant;
END;
CREATE TRIGGER route_delete AFTER DELETE ON route BEGIN
    UPDATE change SET seq = (SELECT max(seq) + 1 FROM change), access_seq = (SELECT max(seq) + 1 FROM change)
    WHERE tenant = OLD.tenant;
END;
